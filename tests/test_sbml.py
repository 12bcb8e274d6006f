"""SBML, against closed forms."""

import json
import pickle
import zipfile

import jax
import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose
from round_trip import reloaded
from sbml_text import body, document, math, reaction, species

import dynax
from dynax.cli.main import run

COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
# A and B turn into one another. Their total is a parameter, and `back` follows `k`.
EXCHANGE = body(
    amounts=[species("A", 0, label="active form"), species("B", 0), species("E", 6, boundary=True)],
    params={"k": 1, "back": 0, "total": 4, "share": 0},
    reactions=[
        reaction("on", {"A": 1}, {"B": 1}, "cell*k*E*A*gain", {"gain": 1}),
        reaction("off", {"B": 1}, {"A": 1}, "cell*back*B"),
    ],
    rules={"share": "B/(A + B)"},
    begun={"A": "total", "back": "2*k"},
)
DECAY = body(params={"x": 1, "r": 2}, rates={"x": "-r*x"})


@pytest.fixture
def load(tmp_path):
    def call(text, **options):
        text = document(text) if isinstance(text, str) and "<sbml" not in text else text
        (path := tmp_path / "model.xml").write_bytes(
            text.encode() if isinstance(text, str) else text
        )
        return dynax.load(path, **options)

    return call


def test_every_id_has_the_meaning_of_its_formulas(load):
    model, ts = load(EXCHANGE), np.linspace(0, 1, 5)
    assert model.states == ("A", "B") and model.conserved == ("A + B",)
    assert model.params == {"cell": 2, "k": 1, "E": 3, "on_gain": 1, "total": 4}
    assert model.bounds["A"] == (0, np.inf)
    orbit, b = dynax.simulate(model, None, ts), 2.4 * (1 - np.exp(-5 * ts))
    expected = {"B": b, "share": b / 4, "on": 6 * (4 - b), "back": 2 + 0 * ts, "E": 3 + 0 * ts}
    for name, values in expected.items():
        assert_allclose(orbit[name], values, atol=1e-7)
        assert orbit[name].shape == ts.shape
    copy = pickle.loads(pickle.dumps(model)).reparametrise(lambda p: {"k": 1 / p.tau}, {"tau": 2.0})
    assert dynax.simulate(copy.with_params(total=8), None, ts)["on"][0] == pytest.approx(24)


def test_what_is_derived_follows_until_it_is_set(load):
    model = load(EXCHANGE).with_params(k=2, total=10)
    assert_allclose(model.initial, [10, 0])
    assert_allclose(model([1, 1]), [-2, 2])
    assert_allclose(model.with_params(back=1).with_params(k=1)([1, 1]), [-2, 2])
    assert_allclose(model.with_initial([1, 2]).with_params(total=5).initial, [1, 2])
    slope = jax.grad(lambda x: dynax.find_equilibrium(model.with_params(total=x))["B"])(3.0)
    assert slope == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("total", lambda x: 0.6 * x),
        ("A + B", lambda x: 0.6 * x),
        ("B(0)", lambda x: 0.6 * (4 + x)),
        ("back", lambda x: 12 / (3 + x)),
    ],
)
def test_any_constant_can_be_varied(load, name, exact):
    model = load(EXCHANGE)
    found = reloaded(dynax.diagram(model, {name: (1, 5)}))
    (branch,) = found.branches
    assert not found.gaps and found.plot("A").get_ylabel() == "active form"
    assert_allclose(branch["B"], exact(branch[name]))
    assert_allclose(dynax.stability_map(model, {name: [1, 5]})["B"], exact(np.array([1, 5])))


def test_orbits_start_from_the_varied_total(load):
    found = dynax.attractor_map(load(EXCHANGE), {"total": [1.0, 5.0]})
    assert_allclose(found["B_max"], [0.6, 3])


@pytest.mark.parametrize("volume", [{"rates": {"cell": "1"}}, {"rules": {"cell": "2 + time"}}])
def test_a_volume_that_grows(load, volume):
    amounts = [species("S", 4, more='conversionFactor="c"'), species("fixed", 6, boundary=True)]
    steps = [reaction("loss", {"S": 2}, {}, "S*cell")]
    model = load(body(amounts=amounts, params={"c": 0.25}, reactions=steps, **volume))
    orbit = dynax.simulate(model, None, ts := np.linspace(0, 2, 5))
    assert_allclose(
        [orbit["S"], orbit["fixed"]], [4 * np.exp(-ts / 2), 6 + 0 * ts] / (2 + ts), 1e-7
    )


def test_operators(load):
    known = {
        "piecewise(1, x > 1, 2, x > 0.2, 3)": 2, "0 < x < 1": 1, "xor(true, x > 0, true)": 1,
        "root(3, 8*x^3)": 1, "log(2, x)": -1, "log10(200*x)": 2, "factorial(10*x)": 120,
        "quotient(-7*x, 1)": -3, "rem(-7*x, 1)": -0.5, "sec(x)*cos(x)": 1, "max(x, 3, 1)": 3,
        "arccoth(1/x)": np.arctanh(0.5), "ceil(x) + floor(-x)": 0, "rateOf(x)": 7, "x/0": np.inf,
    }  # fmt: skip
    rates = {"x": "7"} | {f"y{k}": formula for k, formula in enumerate(known)}
    model = load(body(params=dict.fromkeys(rates, 0.5), rates=rates))
    assert_allclose(model(model.initial)[1:], [*known.values()], 1e-14)


def test_a_delay_and_a_forcing(load):
    delayed = load(body(params={"x": 1, "tau": 1}, rates={"x": "x*(1 - delay(x, tau))"}))
    assert dynax.find_hopf(delayed, "tau")["tau"] == pytest.approx(np.pi / 2)
    forced = load(body(params={"x": 0, "w": 2}, rates={"x": "cos(w*time) - x"}), period="2*pi/w")
    assert dynax.find_cycle(forced)["x"] == pytest.approx(0.2)


def test_only_what_cannot_fall_below_zero_is_bounded(load):
    steps = [
        reaction("leak", {"A": 1}, {"B": 1}, "1"),
        reaction("loss", {"C": 1}, {"D": 1}, "(C^2 - D)/(1 + C + D)"),
    ]
    model = load(body(amounts=[species(name, 1) for name in "ABCD"], reactions=steps))
    assert [name for name, (low, _) in model.bounds.items() if low == 0] == ["B", "C", "D"]


def test_display_names_serve_in_advice(load):
    with pytest.raises(ValueError, match=r"Did you mean 'A' \(active form\)"):
        load(EXCHANGE).with_bounds(active=(0, 1))


def test_level_two_with_a_function(load):
    function = f'<functionDefinition id="f">{math("lambda(a, b, a*b)")}</functionDefinition>'
    text = f"<listOfFunctionDefinitions>{function}</listOfFunctionDefinitions>{EXCHANGE}"
    source = libsbml.readSBMLFromString(document(text))
    source.getModel().getReaction("off").getKineticLaw().setFormula("f(cell, f(back, B))")
    assert source.setLevelAndVersion(2, 4, False)
    assert_allclose(load(libsbml.writeSBMLToString(source))([1, 2]), [1, -1])


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1", "utf-16", "utf-16-be"])
def test_encodings_and_line_ends(load, encoding, ending):
    assert load(document(DECAY).replace("\n", ending).encode(encoding))._field == load(DECAY)._field


def test_events_and_noise_are_the_users_choice(load, tmp_path, capsys):
    trigger = f'<trigger initialValue="true" persistent="true">{math("x < 0.5")}</trigger>'
    events = (
        f'<listOfEvents><event useValuesFromTriggerTime="true">{trigger}</event></listOfEvents>'
    )
    with pytest.raises(ValueError, match=r"has events.*ignore=\['events'\]"):
        load(DECAY + events)
    assert run(["show", path := str(tmp_path / "model.xml")]) == 2
    assert "--ignore events" in capsys.readouterr().err
    assert not run(["show", path, "--ignore", "events,noise", "--json"])
    shown = json.loads(capsys.readouterr().out)
    assert shown["left_out"] == ["1 event"] and shown["settles"]["eigenvalues"] == [[-2, 0]]
    distrib = COMP.replace("comp", "distrib")
    noisy = document(body(params={"x": 1}, rates={"x": "normal(3, 1) - x"}), distrib)
    with pytest.raises(ValueError, match="has noise"):
        load(noisy)
    assert load(noisy, ignore="noise")([1.0]) == 2


def test_a_first_look(load, tmp_path, capsys):
    load(EXCHANGE)
    assert not run(["show", str(tmp_path / "model.xml")])
    text = " ".join(capsys.readouterr().out.split())
    for part in ("A 4 active form", "A + B 4", "Left out: nothing", "A = 1.6, B = 2.4"):
        assert part in text


def with_submodel(source):
    inner = '<comp:submodel comp:id="part" comp:modelRef="other"/>'
    external = f'<comp:externalModelDefinition comp:id="other" comp:source="{source}"/>'
    listed = (
        f"<comp:listOfExternalModelDefinitions>{external}</comp:listOfExternalModelDefinitions>"
    )
    return document(f"<comp:listOfSubmodels>{inner}</comp:listOfSubmodels>", COMP, listed)


def archive(path, files):
    kind = "http://identifiers.org/combine.specifications/sbml"
    entry = f'<content location="./{{}}" format="{kind}" master="{{}}"/>'
    entries = [entry.format(name, str(not k).lower()) for k, name in enumerate(files)]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("manifest.xml", f"<omexManifest>{''.join(entries)}</omexManifest>")
        for name, text in files.items():
            packed.writestr(name, text)
    return path


def test_submodels_in_a_folder_and_in_an_archive(load, tmp_path):
    (tmp_path / "part.xml").write_text(document(DECAY), "utf-8")
    files = {"models/top.xml": with_submodel("../part.xml"), "part.xml": document(DECAY)}
    for model in (load(with_submodel("part.xml")), dynax.load(archive(tmp_path / "a.omex", files))):
        assert model.states == ("part__x",) and model([3.0]) == -6


def test_nothing_outside_the_folder_is_read(tmp_path):
    (outside := tmp_path / "outside.xml").write_text(document(DECAY), "utf-8")
    (folder := tmp_path / "own").mkdir()
    (folder / "link.xml").symlink_to(outside)
    for source in ("../outside.xml", "%2e%2e/outside.xml", outside, outside.as_uri(), "link.xml"):
        (path := folder / "model.xml").write_text(with_submodel(source), "utf-8")
        with pytest.raises(ValueError, match="outside the model's own folder"):
            dynax.load(path)


def nested_submodels(depth):
    def holding(k):
        inner = "".join(f'<comp:submodel comp:id="{x}" comp:modelRef="d{k}"/>' for x in "ab")
        return f"<comp:listOfSubmodels>{inner}</comp:listOfSubmodels>"

    models = [
        f'<comp:modelDefinition id="d{k}">{holding(k + 1)}</comp:modelDefinition>'
        for k in range(depth)
    ]
    models.append(f'<comp:modelDefinition id="d{depth}">{DECAY}</comp:modelDefinition>')
    return document(
        holding(0),
        COMP,
        f"<comp:listOfModelDefinitions>{''.join(models)}</comp:listOfModelDefinitions>",
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (document(DECAY).replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml'), "DOCTYPE"),
        (
            DECAY.replace(
                "<ci> r </ci>", "<apply><minus/>" * 2000 + "<ci>r</ci>" + "</apply>" * 2000
            ),
            "nested",
        ),
        (DECAY.replace("<ci> x </ci>", "<ci>x</ci>" * 6000), "terms"),
        (nested_submodels(30), "limit on submodels"),
        (with_submodel("model.xml"), "holds itself"),
        (document(DECAY)[:-20], "not well-formed"),
        (
            DECAY.replace('rateRule variable="x"', "algebraicRule").replace(
                "rateRule", "algebraicRule"
            ),
            "algebraic rules",
        ),
        (body(params={"x": 1}, rates={"x": "-delay(x, x)"}), "depends on the state"),
        (body(params={"x": 1}, rates={"x": "-delay(rateOf(x), 1)"}), "neutral|itself"),
        (
            body(params={"x": 1, "a": 1}, rates={"x": "a"}, rules={"a": "a + 1"}),
            "in terms of itself",
        ),
        (body(params={"x": 1}, rates={"x": "y"}), "unknown name 'y'"),
        (body(params={"x": 1}), "0 quantities have a rate"),
        (DECAY.replace("listOfRules", "listOfRule"), "line"),
        (
            document(
                DECAY,
                COMP.replace("comp", "qual"),
            ),
            "qual",
        ),
    ],
    ids=lambda value: value[:12] if len(value) < 30 else "",
)
def test_refusals(load, text, words):
    with pytest.raises(ValueError, match=words):
        load(text)


def test_a_chain_of_rules_longer_than_the_stack(load):
    rules = {f"a{k}": f"a{k + 1} + 1" for k in range(1200)} | {"a1200": "x"}
    model = load(body(params=dict.fromkeys(["x", *rules], 1), rates={"x": "a0"}, rules=rules))
    assert dynax.model.evaluation.rates_kernel(model)(np.ones(1)) == 1201
