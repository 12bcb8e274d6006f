"""A linear solve and the eigenvalues, with another matrix in each lane and loops for any size.

All lanes walk the same indices, and a mask says which of them act. Neighbouring points mostly agree
on their pivots and their zeros, and work that no lane needs is skipped.
"""

from math import inf, nan, sqrt

from dynax.lanes.emitter import INDEX, Operand, Routine, Value, Variable, vector_of
from dynax.lanes.functions import leading_power

_EPSILON = 2.0**-52
_BETTER_PIVOT = 2.0  # Rows are exchanged only for an entry so many times as large.
_BALANCING_SWEEPS, _WORTH_BALANCING = 60, 0.9
_VANISHING = 1e-290  # a squared length, in a matrix whose largest entry is near 1
# Sweeps on one block: between two odd shifts, before the test for zero loosens, and at most.
_ODD_SHIFT, _STUBBORN, _HOPELESS = 10, 25, 200


class _Matrix:
    """In the frame, by rows."""

    def __init__(self, start: Value, stride: Value, transposed: bool = False) -> None:
        self.code, self._start, self._stride, self._transposed = (
            start.code,
            start,
            stride,
            transposed,
        )

    @property
    def T(self) -> "_Matrix":
        return _Matrix(self._start, self._stride, not self._transposed)

    def _place(self, index: tuple[Operand, Operand]) -> Value:
        row, column = index[::-1] if self._transposed else index
        real = vector_of("double")
        return self._start.moved(self._stride * row, real).moved(column, real)

    def __getitem__(self, index: tuple[Operand, Operand]) -> Value:
        return self._place(index).load(vector_of("double"))

    def __setitem__(self, index: tuple[Operand, Operand], value: Operand) -> None:
        self._place(index).store(self.code.value(value))

    def scale_row(self, row: Value, factor: Value, start: Operand, stop: Value) -> None:
        with self.code.count(start, stop) as j:
            self[row, j] *= factor

    def add_row(
        self, row: Value, factor: Value, source: Value, start: Operand, stop: Value
    ) -> None:
        with self.code.count(start, stop) as j:
            self[row, j] = factor.fma(self[source, j], self[row, j])

    def row_size(self, row: Value, stop: Value) -> Value:
        total = Variable(self.code.value(0.0))
        with self.code.count(0, stop) as j:
            total.set(total.get() + abs(self[row, j]))
        return total.get()

    def exchange(self, row: Value, other: Value, mask: Value, stop: Value) -> None:
        with self.code.count(0, stop) as j:
            a, b = self[row, j], self[other, j]
            self[row, j], self[other, j] = mask.where(b, a), mask.where(a, b)

    def pivot(self, row: Value, column: Value, size: Value, columns: Value | None) -> None:
        """Bring a large entry from below into this place. With no `columns`, by a similarity."""
        code = self.code
        bar, best = Variable(_BETTER_PIVOT * abs(self[row, column])), Variable(code.value(-1.0))
        with code.count(row + 1, size) as i:
            better = (entry := abs(self[i, column])) > bar.get()
            bar.set(better.where(entry, bar.get()))
            best.set(better.where(i.spread(), best.get()))
        with (
            code.when((best.get() >= 0).any()),
            code.count(row + 1, size) as i,
            code.when((mask := best.get().equals(i.spread())).any()),
        ):
            self.exchange(row, i, mask, columns or size)
            if columns is None:
                self.T.exchange(row, i, mask, size)


def solve(code: Routine) -> None:
    """Words: [matrix | right], its rows and its columns. The solution replaces `right`."""
    size, columns = code.word(2), code.word(3)
    a = _Matrix(code.slot(1), columns)
    with code.count(0, size) as i:  # Pivoting must not depend on units.
        a.scale_row(i, 1 / a.row_size(i, size), 0, columns)
    with code.count(0, size) as k:
        a.pivot(k, k, size, columns)
        a.scale_row(k, 1 / a[k, k], k + 1, columns)
        with code.count(k + 1, size) as i, code.when(a[i, k].differs(0).any()):
            a.add_row(i, -a[i, k], k, k + 1, columns)
    with code.count(1, size) as back, code.count(0, k := size - back) as i:
        a.add_row(i, -a[i, k], k, size, columns)


def _balance(a: _Matrix, size: Value) -> None:
    """Make rows as long as columns, by powers of two. Cut off what only feeds, or only drains."""
    code = a.code
    sweeps = Variable(code.constant(0, INDEX))
    with code.loop() as go_on_if:
        changed = Variable(size < 0)
        with code.count(0, size) as i:
            diagonal, a[i, i] = a[i, i], 0
            row, column = a.row_size(i, size), a.T.row_size(i, size)
            factor = leading_power(sqrt(2) * row.intrinsic("sqrt") / column.intrinsic("sqrt"))
            alone = row.equals(0) ^ column.equals(0)
            worth = column * factor + row / factor < _WORTH_BALANCING * (column + row)
            with code.when((alone | worth).any()):
                changed.set(1)
                for side, own in ((a, 1 / factor), (a.T, factor)):
                    side.scale_row(i, alone.where(0, worth.where(own, 1)), 0, size)
            a[i, i] = diagonal
        sweeps.set(sweeps.get() + 1)
        go_on_if(changed.get() & (sweeps.get() < _BALANCING_SWEEPS))


def _normalise(a: _Matrix, size: Value) -> Value:
    """Divide by about the largest entry, and return that; NaN, with zeros, if it is not finite."""
    code = a.code
    total = Variable(code.value(2.0**-1000))
    with code.count(0, size) as i:
        total.set(total.get() + a.row_size(i, size))
    finite, unit = total.get() < inf, leading_power(total.get())
    factor = 1 / unit
    with code.count(0, size) as i, code.count(0, size) as j:
        a[i, j] = finite.where(a[i, j] * factor, 0)
    return finite.where(unit, nan)


def _to_hessenberg(a: _Matrix, size: Value) -> None:
    """By elimination, which takes half the work of reflections and keeps zeros."""
    code = a.code
    with code.count(1, size - 1) as k:
        a.pivot(k, k - 1, size, None)
        pivot = a[k, k - 1]
        inverse = (abs(pivot) > _VANISHING).where(1 / pivot, 0)
        with code.count(k + 1, size) as i:
            factor, a[i, k - 1] = a[i, k - 1] * inverse, 0
            with code.when(factor.differs(0).any()):
                a.add_row(i, -factor, k, k, size)
                a.T.add_row(k, factor, i, 0, size)


class _Francis:
    """Double-shift QR sweeps. Each lane works on its own last block of three or more rows."""

    def __init__(self, a: _Matrix, size: Value) -> None:
        self.a, self.code, self.top = a, a.code, Variable(size - 1)
        self.first, self.last, self.sweeps, self.failed = (self._variable() for _ in range(4))
        # Of the block's last two rows: the diagonal, the other two entries' product, and a size.
        self.corner = [self._variable() for _ in range(4)]

    def _variable(self) -> Variable:
        return Variable(self.code.value(0.0))

    def _find_blocks(self) -> None:
        a, sweeps, earlier, top = self.a, self.sweeps.get(), self.last.get(), self.top.get()
        floor = (sweeps > _HOPELESS).where(inf, (sweeps > _STUBBORN).where(1, _EPSILON))
        self.failed.set((sweeps > _HOPELESS).where(nan, self.failed.get()))
        start, above = self._variable(), self._variable()
        self.last.set(0)
        self.top.set(0)
        with self.code.count(1, top + 1) as k:
            upper, lower, link, place = a[k - 1, k - 1], a[k, k], a[k, k - 1], k.spread()
            split = ~(abs(link) > _EPSILON * (abs(upper) + abs(lower)).at_least(floor))
            a[k, k - 1] = split.where(0, link)
            start.set(split.where(place, start.get()))
            long = place - start.get() >= 2
            values = start.get(), place, lower, upper, link * a[k - 1, k], abs(link) + above.get()
            for variable, value in zip([self.first, self.last, *self.corner], values):
                variable.set(long.where(value, variable.get()))
            above.set(abs(link))
            self.top.set(long.any().where(k, self.top.get()))
        self.sweeps.set(self.last.get().equals(earlier).where(sweeps + 1, 1))

    def _shifts(self) -> tuple[Value, Value, Value]:
        """Those of the corner; now and then odd ones, which break a symmetry that would cycle."""
        lower, upper, product, size = (variable.get() for variable in self.corner)
        rounds = self.sweeps.get() / _ODD_SHIFT
        odd, moved = rounds.intrinsic("floor").equals(rounds), lower + 0.75 * size
        product = odd.where(-0.4375 * size * size, product)
        return odd.where(moved, lower), odd.where(moved, upper), product

    def _chase(self, k: Value, acting: Value, shifts: tuple[Value, Value, Value]) -> None:
        """One reflection, which begins the bulge or moves it down a row."""
        a, place, left = self.a, k.spread(), (k - 1).at_least(0)
        rows, begins = (k, k + 1, k + 2), self.first.get().equals(place)
        corner, link = a[k, k], a[k + 1, k]
        u, v = shifts[0] - corner, shifts[1] - corner
        fresh = (
            u * v - shifts[2] + a[k, k + 1] * link,
            link * (a[k + 1, k + 1] - corner - u - v),
            link * a[k + 2, k + 1],
        )
        bulge = [a[row, left] for row in rows]
        p, q, r = (begins.where(new, old) for new, old in zip(fresh, bulge))
        r = (place + 2 <= self.last.get()).where(r, 0)
        squared = p * p + q * q + r * r
        acting &= squared > _VANISHING
        length = squared.intrinsic("sqrt").intrinsic("copysign", p)
        head = p + length
        inverse = 1 / (head * length)
        weight, q, r = (acting.where(x * inverse, 0) for x in (head * head, q * length, r * length))
        for row, new, old in zip(rows, (-length, p.like(0), p.like(0)), bulge):
            a[row, left] = (acting & ~begins).where(new, old)
        top = self.top.get()
        for side, start, stop in ((a, k, top), (a.T, k.like(0), (k + 3).at_most(top))):
            with self.code.count(start, stop + 1) as j:
                x, y, z = (side[row, j] for row in rows)
                push = -weight * r.fma(z, q.fma(y, x))
                side[k, j], side[k + 1, j], side[k + 2, j] = (
                    x + push,
                    q.fma(push, y),
                    r.fma(push, z),
                )

    def run(self) -> Value:
        """Returns NaN in the lanes that did not converge, and 0 in the others."""
        code = self.code
        with code.loop() as go_on_if:
            self._find_blocks()
            go_on_if(self.top.get() > 0)
            shifts = self._shifts()
            with code.count(0, self.top.get()) as k:
                acting = (self.first.get() <= k.spread()) & (self.last.get() > k.spread())
                with code.when(acting.any()):
                    self._chase(k, acting, shifts)
        return self.failed.get()


def _read_off(a: _Matrix, size: Value, unit: Value) -> None:
    """From the diagonal's blocks of one or two rows, into the two rows below the border."""
    code = a.code
    second, turn, paired = (Variable(code.value(0.0)) for _ in range(3))
    with code.count(0, size) as k:
        upper, lower, link = a[k, k], a[k + 1, k + 1], a[k + 1, k]
        half, product = (upper - lower) * 0.5, link * a[k, k + 1]
        discriminant = half.fma(half, product)
        root, real = abs(discriminant).intrinsic("sqrt"), discriminant >= 0
        far = half + root.intrinsic("copysign", half)
        begins, ends, imaginary = link.differs(0), paired.get().differs(0), real.where(0, root)
        first = begins.where(lower + real.where(far, half), upper)
        a[size + 1, k] = unit * ends.where(second.get(), first)
        a[size + 2, k] = unit * ends.where(-turn.get(), begins.where(imaginary, 0))
        second.set(lower + real.where(far.equals(0).where(0, -product / far), half))
        turn.set(imaginary)
        paired.set(link)


def eigenvalues(code: Routine) -> None:
    """Words: a matrix with a last row and column of zeros, and its size without those.

    Two more rows receive the real and the imaginary parts. The slot after them says which lanes
    want an answer.
    """
    size = code.word(2)
    a = _Matrix(code.slot(1), size + 1)
    with code.when(a[size + 3, 0].differs(0).any()), code.contracting():
        _balance(a, size)
        unit = _normalise(a, size)
        _to_hessenberg(a, size)
        _read_off(a, size, unit + _Francis(a, size).run())
