"""The vector machine. A tape holds the address of each instruction, followed by its words.

Instructions work on a frame of vectors, and are compiled when a tape first needs them. The context
holds the first point of the vector, the number of points, and then the addresses of arrays.
"""

import ctypes
from collections.abc import Callable, Iterable, Mapping
from functools import partial

from dynax.formulas.machine_code import MachineCode, compiled
from dynax.lanes import matrices
from dynax.lanes.emitter import INDEX, POINTER, Routine, Value, Variable, vector_of, width
from dynax.lanes.functions import applied, as_doubles

WORDS = 5  # of every instruction, with its address
FIRST_POINT, POINTS, ARRAYS = range(3)  # places in the context
# Writes an instruction, and returns where the tape goes on if not at the next one.
Writer = Callable[[Routine], Value | None]
_STORED = {
    "float64": ("bitcast", "double"),
    "float32": ("fptrunc", "float"),
    "int64": ("fptosi", "i64"),
    "int32": ("fptosi", "i32"),
    "int8": ("fptosi", "i8"),
    "bool": ("fptosi", "i8"),
}
_library: dict[str, MachineCode] = {}


def _of_context(code: Routine, place: Value | int, type: str = INDEX) -> Value:
    return code.context.moved(place, INDEX).load(type)


def _row(code: Routine, element: str) -> Value:
    """This vector's part of a row of an array. Words 2 and 3 name the array and the row."""
    first = code.word(3) * _of_context(code, POINTS) + _of_context(code, FIRST_POINT)
    return _of_context(code, code.word(2), POINTER).moved(first, element)


def _read(code: Routine, place: int) -> Value:
    return code.slot(place).load(vector_of("double"))


def _load(code: Routine) -> None:
    code.slot(1).store(_row(code, "double").load(vector_of("double")))


def _store(how: str, element: str, code: Routine) -> None:
    _row(code, element).store(_read(code, 1).cast(how, vector_of(element)))


def _pick(code: Routine) -> None:
    """Words: the first slot, a table, the array of each point's row in it, and a row's length."""
    length, table = code.word(4), _of_context(code, code.word(2), POINTER)
    rows = _of_context(code, code.word(3), POINTER).moved(_of_context(code, FIRST_POINT), "i32")
    starts = [
        table.moved(rows.moved(lane, "i32").load("i32").cast("sext", INDEX) * length, "double")
        for lane in range(width())
    ]
    with code.count(0, length) as column:
        vector = code.value(0.0)
        for lane, start in enumerate(starts):
            entry = start.moved(column, "double").load("double")
            vector = code.emit(vector.type, f"insertelement {vector}, {entry}, i64 {lane}")
        code.slot(1).moved(column, vector.type).store(vector)


def _repeat(code: Routine) -> Value:
    """Words: a flag, and how many words on to go if it is set in any lane."""
    return code.words.moved(_read(code, 1).differs(0).any().where(code.word(2), WORDS), INDEX)


def _operate(name: str, count: int, code: Routine) -> None:
    result = applied(code, name, *(_read(code, 2 + k) for k in range(count)))
    code.slot(1).store(as_doubles(code, result))


def _run(code: Routine) -> None:
    """Not an instruction: the loop that runs a whole tape for each vector of points."""
    points = _of_context(code, POINTS)
    with code.count(0, (points + (width() - 1)) / width()) as vector:
        # The last vector overlaps the one before it.
        code.context.moved(FIRST_POINT, INDEX).store((vector * width()).at_most(points - width()))
        place = Variable(code.words)
        with code.loop() as go_on_if:
            words = place.get()
            go_on_if((address := words.load(INDEX)).differs(0))
            call = (
                f"call {address.cast('inttoptr', POINTER)}({code.frame}, {words}, {code.context})"
            )
            place.set(code.emit(POINTER, call))


_WRITERS: dict[str, Writer] = {
    "run": _run,
    "load": _load,
    "pick": _pick,
    "copy": partial(_operate, "stop_gradient", 1),
    "repeat": _repeat,
    "solve": matrices.solve,
    "eigenvalues": matrices.eigenvalues,
    **{f"store.{name}": partial(_store, *how) for name, how in _STORED.items()},
}


def operation_name(operation: str, arguments: int) -> str:
    return f"{operation}.{arguments}"


def _writer(name: str) -> Writer:
    operation, _, arguments = name.partition(".")
    return _WRITERS.get(name) or partial(_operate, operation, int(arguments))


def written(writers: Mapping[str, Writer]) -> MachineCode:
    routines = [Routine(f"lanes.{name}") for name in writers]
    texts = [
        code.text(write(code) or code.words.moved(WORDS, INDEX))
        for code, write in zip(routines, writers.values())
    ]
    declarations = sorted({line for code in routines for line in code.declarations})
    made = compiled("\n".join(declarations + texts), [code.name for code in routines])
    return made._replace(addresses=dict(zip(writers, made.addresses.values())))


def addresses(names: Iterable[str]) -> dict[str, int]:
    """Of instructions that serve every tape."""
    names = sorted(set(names))
    if missing := {name: _writer(name) for name in names if name not in _library}:
        made = written(missing)
        for name in missing:
            _library.setdefault(name, made)
    return {name: _library[name].addresses[name] for name in names}


def runner() -> Callable[[int, int, int], object]:
    """run(frame, tape, context), of addresses. Other threads go on meanwhile."""
    return ctypes.CFUNCTYPE(*[ctypes.c_void_p] * 4)(addresses(["run"])["run"])
