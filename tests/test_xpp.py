import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynax
from dynax.cli.main import run

FILE = """\
# Prédateur et proie
" an action
% a comment
params A = 2.5  b=.5, lambda=1
number is=1
!twice=2*a
holling(u, v) = u*v/(u + B)
Prey'=prey*(is - PREY) - \\
      holling(prey, y)
dY/dt = lambda*(-y + twice/2*eaten)   # the predator
eaten=holling(prey,y)
aux Total.N=prey+y
i prey=.3
y(0)=.5
set cycle {a=3.5, y=0.6, total=7}
@ total=20, dt=.01 xp=prey
done
this is never read
"""
RM = dynax.catalog.rosenzweig_macarthur()


@pytest.fixture
def load(tmp_path):
    def call(text, **options):
        path = tmp_path / "model.ode"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return dynax.load(path, **options)

    return call


def test_common_forms(load):
    model = load(FILE)
    assert model.states == ("Prey", "Y") and model.params == {"A": 2.5, "b": 0.5, "lambda": 1}
    assert_allclose(model(model.initial), RM(RM.initial), rtol=1e-14)
    other = load(FILE, set="Cycle")
    assert other.params["A"] == 3.5 and list(other.initial) == [0.3, 0.6]
    orbit = dynax.simulate(model, None, [0, 1, 2])
    assert_allclose(orbit["Total.N"], orbit.states.sum(axis=1))


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "latin-1", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_line_ends(load, encoding, ending):
    clean, other = load(FILE), load(FILE.replace("\n", ending).encode(encoding))
    assert other._field == clean._field and other.params == clean.params
    assert list(other.initial) == list(clean.initial)


def test_arrays_sums_and_shifts(load):
    model = load(
        "%[1..2]\nu[j]'=[j]*v[j]\nv[j]'=-u[j]\n%\nw[0..2]'=w[j]^2+c[j+1]\npar c[1..3]=2\n"
        "z'=sum(0,2)of(i'*shift(w0,i'))\ninit u[1..2]=1,v[j]=[j*3]\nw[0..2](0)=[j]"
    )
    assert model.states == ("u1", "v1", "u2", "v2", "w0", "w1", "w2", "z")
    assert_allclose(model(model.initial), [3, -1, 12, -1, 2, 3, 6, 5])


def test_precedence_as_xppaut_6_11_has_it(load):
    known = {
        "2^3^2": 64, "-x^2": -4, "1+x>2": 1, "2*x>3": 0, "x>1+5": 6, "3<x^2": 0, "-x>0": -1,
        "1|0&0": 1, "1+1&0": 1, "1&1*2": 2, "1|0+2": 3, "not(0)*3": 3, "not(x)>1": 0, "heav(0)": 1,
        "mod(-1,3)": 2, "mod(1,-3)": 1, "flr(-1.5)": -2, "if(x)then(5)else(7)^2": 25, "1+x==2": 2,
        "(-x)**3": -8, "LOG(x)": math.log(2), "PI": math.pi,
    }  # fmt: skip
    model = load("x'=0\n" + "".join(f"y{k}'={text}\n" for k, text in enumerate(known)))
    assert_allclose(model(np.full(len(known) + 1, 2.0))[1:], list(known.values()))


def random_tokens(random, depth):
    """Operands and operators in turn, with no brackets to settle their order."""
    tokens = []
    for _ in range(random.integers(1, 5)):
        operand = [random.choice(["x", "A", "1.5", "3"])]
        if depth and random.random() < 0.4:
            operand = [
                random.choice(["sin", "abs", "tanh"]),
                "(",
                *random_tokens(random, depth - 1),
                ")",
            ]
        tokens += [*operand, random.choice(list("+-*/<>&|") + ["+", "*"])]
    return tokens[:-1]


def reference_value(tokens):
    """By rewriting the innermost bracket, and in it each level of operators from the left."""
    levels = [
        {"<": lambda a, b: a < b, ">": lambda a, b: a > b},
        {"*": np.multiply, "/": np.divide, "&": np.logical_and},
        {"+": np.add, "-": np.subtract, "|": np.logical_or},
    ]
    items = [{"x": 0.7, "A": -1.3, "1.5": 1.5, "3": 3.0}.get(token, token) for token in tokens]
    while ")" in items:
        end = items.index(")")
        start = max(k for k in range(end) if items[k] == "(")
        items[start - 1 : end + 1] = [
            getattr(np, items[start - 1])(reference_value(items[start + 1 : end]))
        ]
    for level in levels:
        while places := [k for k, item in enumerate(items) if item in level]:
            k = places[0]
            items[k - 1 : k + 2] = [float(level[items[k]](items[k - 1], items[k + 1]))]
    return items[0]


def test_random_formulas(load):
    random = np.random.default_rng(0)
    formulas = [random_tokens(random, 2) for _ in range(120)]
    model = load(
        "par a=-1.3\nx'=0\n" + "".join(f"y{k}'={''.join(f)}\n" for k, f in enumerate(formulas))
    )
    with np.errstate(all="ignore"):
        expected = np.array([*map(reference_value, formulas)])
    finite = np.isfinite(expected)
    assert finite.sum() > 80
    assert_allclose(model(np.full(121, 0.7))[1:][finite], expected[finite], rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("global 1 x-1 {x=0}", "`global`"),
        ("wiener w", "`wiener`"),
        ("y'=delay(x,y)", "delay that depends on the state"),
        ("table f ../f.tab\ny'=f(x)", "outside"),
        ("y(t+1)=delay(y,1)", "`delay` in a map"),
        ("0=x-1", "needs one `solve`"),
        ("y'=int{exp(-t)#x}", "integral"),
        ("y'=ran(1)", "random"),
        ("y'=__import__('os')", "Unknown function"),
        ("y'=X1", "Did you mean 'x'"),
        ("par X=1", "already declared on line 1"),
        ("a=a+1", "in terms of itself"),
        ("y'=" + "(" * 999 + "1" + ")" * 999, "nested"),
        ("y[1..99999999]'=1", "too large"),
        ("y'=sum(0,1e15)of(x)", "exceed"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_file_line_and_feature(load, text, message):
    with pytest.raises(ValueError, match=f"model.ode, line 2: .*{message}"):
        load(f"x'=1\n{text}\n")


def test_functions_that_double_are_cut_short(load):
    doubling = "".join(f"f{k + 1}(u)=f{k}(u)*f{k}(u+1)\n" for k in range(25))
    with pytest.raises(ValueError, match="exceed"):
        load(f"f0(u)=u\n{doubling}x'=f25(x)")


@pytest.mark.parametrize(
    ("text", "message"),
    [("par a=1/2", "read as 1"), ("bndry x-1", "boundary"), ("a=b\nb=x", "stale")],
)
def test_nothing_is_dropped_silently(load, text, message):
    with pytest.warns(UserWarning, match=f"line 2: .*{message}"):
        load(f"x'=1\n{text}\n")


def test_mangled_files_load_or_are_refused(load):
    random, refused = np.random.default_rng(0), 0
    pieces = [
        *(bytes([c]) for c in b"()[]{}=,'\\\n#%!@^-.0j \x00\xff"),
        b"[1..3]",
        b"if",
        b"1e999",
        b"sum(",
    ]
    for _ in range(400):
        data = FILE.encode()
        for place in random.integers(len(data), size=random.integers(1, 4)):
            data = (
                data[:place]
                + pieces[random.integers(len(pieces))]
                + data[place + random.integers(3) :]
            )
        try:
            with warnings.catch_warnings(action="ignore"):
                assert load(data).states
        except ValueError as error:
            assert "model.ode" in str(error)
            refused += 1
    assert 100 < refused < 390


def test_explicit_time(load):
    model = load("x'=-x+cos(t)\npulse'=heav(t-5)*heav(5.05-t)")
    ts = np.linspace(1, 9, 5)
    orbit = dynax.simulate(model, [(np.cos(1) + np.sin(1)) / 2, 0], ts)
    assert_allclose(orbit["x"], (np.cos(ts) + np.sin(ts)) / 2, atol=1e-8)
    assert orbit["pulse"][-1] == pytest.approx(0.05, rel=1e-6)
    for analysis in (dynax.equilibria, dynax.find_equilibrium, dynax.find_cycle):
        with pytest.raises(ValueError, match="autonomous"):
            analysis(model)
    assert model.reparametrise(lambda p: {"t": 0}).time is None
    assert dynax.Model.from_equations({"x": "cos(t)"}).time == "t"


def test_command_starts_from_where_the_orbit_settles(tmp_path, capsys):
    path = tmp_path / "far.ode"
    path.write_text("x'=tanh(a-x)\npar a=9000\n")
    assert run(["equilibria", str(path)]) == 0 and "x = 9000" in capsys.readouterr().out
    (branch,) = dynax.diagram(dynax.load(path), {"a": (500, 600)}).branches
    assert_allclose(branch["x"], branch["a"])


def test_mangled_equations_are_read_or_refused():
    random, refused = np.random.default_rng(0), 0
    pieces = [*"()[],.'^*-e0 \n\0#=<é", "delay(", "memory(", "1e999", "lambda", "where("]
    for _ in range(300):
        text = "a*x*(1 - delay(x, a)) + max(memory(x, 2, 2), 1e-3)**2"
        for place in random.integers(len(text), size=random.integers(1, 3)):
            text = text[:place] + random.choice(pieces) + text[place + random.integers(3) :]
        try:
            with warnings.catch_warnings(action="ignore"):
                assert dynax.Model.from_equations({"x": text}, {"a": 1.0}).states
        except ValueError:
            refused += 1
    assert 150 < refused < 300
    with pytest.raises(ValueError, match="at most 200"):
        dynax.Model.from_equations({"x": "memory(" * 1500 + "x" + ",1)" * 1500})


@pytest.mark.filterwarnings("ignore:.*declares nothing")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("par a=2\nu[1...2](0)=a*[j]\nu[1..2]'=u[j", [2, 4]),
        ("par g.k=2\n3c=g.k+1\ninit 2pg=4\n2pg'=3c*2pg", [12]),
        ("par a=1\\\n  b=2 (mV)\npar c=4 % a rate\npar x(0)=3\nx'=a+b+c+x\ndone;\nx'=0", [7]),
        ("the slow part\n**** rates ****\nmodel equations\nx'=1\nend", [1]),
        ("table f % 3 0 2 t^2\nx'=f(0.5)\ny'=f(3)\nz'=f(x-1)", [0.5, 7, -1]),
        (
            "table w % 3 0 2 1+t\nspecial s=conv(even,3,1,w,u0)\n"
            "u[0..2]'=s([j])\nu[0..2](0)=10^[j]",
            [42, 321, 240],
        ),
        (
            "table w % 3 0 2 1+t\nf(a,b)=a-b\nspecial s=fconv(per,2,1,w,u0,u0,f)\n"
            "u[0..1]'=s([j])\ninit u1=1",
            [4, -4],
        ),
        (
            "table w % 4 0 3 t\nspecial s=mmult(2,2,w,u0)\nu[0..1]'=s([j])\ninit u0=1,u1=10",
            [10, 32],
        ),
        (
            "table w % 2 0 1 2+t\ntable c % 2 0 1 1-t\nspecial s=sparse(2,1,w,c,u0)\n"
            "u[0..1]'=s([j])\ninit u0=1,u1=10",
            [20, 3],
        ),
        ("x'=y\n0=y+y^3-x\nsolve y=1\ninit x=10", [2]),
        ("x'=1" + "\r" * 100_000, [1]),
        ("%[1..10000]\n%\n" * 15_000 + "x'=1", [1]),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_xppaut_runs(load, text, expected):
    model = load(text)
    assert_allclose(model(model.initial), expected)


def test_bessel_functions(load):
    from scipy.special import iv, jv, yv

    model = load("x'=besselj(n,x)\ny'=bessely(n,x)\nz'=besseli(n,x)\npar n=0")
    for n, x in [(0, 0.01), (1, 2.5), (4, 30.0)]:
        assert_allclose(model.with_params(n=n)([x, 0, 0]), [f(n, x) for f in (jv, yv, iv)], 1e-9)


def test_a_derived_parameter_keeps_its_first_value_and_follows(load):
    model = load("par a=1\nx[0..0](0)=3*a\n!first=x0\nx0'=first\naux y=a*x0").with_params(a=2)
    assert model.initial == 6 and model([0.0]) == 6 and model.with_params(first=1)([0.0]) == 1
    family = model.reparametrise(lambda p: {"a": -p.b}, {"b": 1.0})
    assert dynax.simulate(family, [2.0], [0, 1])["y"][0] == -2


def test_the_history_is_the_files_own(load):
    ends = {"init x1=1": 1, "x1(0)=1-t": 2.5, "x[1..1](0)=2*3": 6, "%[1..1]\nx[j](0)=2\n%": 4}
    for line, end in ends.items():
        orbit = dynax.simulate(load(f"x1'=delay(x1,1)\n{line}"), None, [0, 1])
        assert orbit["x1"][-1] == pytest.approx(end)


def test_events_and_noise_are_dropped_on_request(load):
    text = "x'=w+ran(4)+normal(3,1)+z\nwiener w\nglobal 1 x-1 {x=0}\nmarkov z 2\n{0} {1}\n{1} {0}\n"
    with pytest.raises(ValueError, match=r"has events.*ignore=\['events', 'noise'\]"):
        load(text, ignore=["noise"])
    assert load(text, ignore=["events", "noise"])([0, 1]).tolist() == [6, 0]


def test_includes_and_tables_come_only_from_the_folder(load, tmp_path):
    (tmp_path / "part.inc").write_text("par a=2\n#done\npar a=3")
    (tmp_path / "f.tab").write_text("3\n0\n1\n5\n6\n9\n")
    assert load("#include part.inc\ntable f f.tab\nx'=a*f(0.75)")([0.0]) == 15
    for text, words in (("#include ../part.inc", "outside"), ("#include model.ode", "exceed")):
        with pytest.raises(ValueError, match=words):
            load(f"{text}\nx'=1")
