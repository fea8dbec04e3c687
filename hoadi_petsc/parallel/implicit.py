"""One direction's implicit stage, (B - weight A)^-1 B or its transpose, through a prefactored KSP."""

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError, SolveError
from hoadi_petsc.kernels import compact, partition, pointwise, transposed
from hoadi_petsc.parallel.compact_rows import LineMatrix, Rows
from hoadi_petsc.parallel.environment import OPTION_PREFIXES
from hoadi_petsc.parallel.grid import Field, Grid
from hoadi_petsc.parallel.line_pc import LinePC
from hoadi_petsc.parallel.lines import Lines
from hoadi_petsc.parallel.runtime import LINE_SOLVE, PETSc, has_solver_options

# A direct solve leaves a residual near 1e-16 of the row's size; a failed or inexact one, far more.
_LARGEST_RESIDUAL = 1e-9


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def require_solver(solver: str) -> None:
    if solver == "mumps" and not has_mumps():
        raise InputError(
            "solver 'mumps' cannot run, because this PETSc was built without MUMPS. Use solver 'line', "
            "which gives the same prices faster, or configure PETSc with --download-mumps."
        )


class ImplicitStage:
    """All methods are collective. `scratch` is overwritten by `factorise`."""

    def __init__(self, grid: Grid, lines: Lines, solver: str, scratch: tuple[Field, Field]) -> None:
        self._grid, self._lines, self._scratch = grid, lines, scratch
        self._direction = "x" if lines.along_x else "v"
        self._weigh = compact.weigh_x if lines.along_x else compact.weigh_v
        self._weigh_transposed = transposed.weigh_x_transposed if lines.along_x else transposed.weigh_v_transposed
        self._b, self._is_transposed = np.empty((0, 0, 0)), False
        self._no_neighbours = np.zeros((2, lines.count))
        self._trial = np.cos(np.r_[grid.rows]), np.cos(np.r_[grid.columns])
        self.matrix = LineMatrix(grid, lines)
        self.ksp = grid.keep(PETSc.KSP().create(grid.comm))
        self.ksp.setOptionsPrefix(OPTION_PREFIXES[self._direction])
        self.matrix.mat.setOptionsPrefix(OPTION_PREFIXES[self._direction])
        self.ksp.setOperators(self.matrix.mat)
        self.ksp.setType("preonly")
        self.ksp.setTolerances(rtol=1e-13, atol=1e-140)  # for users who choose an iterative KSP
        self._pc = pc = grid.keep(self.ksp.getPC())
        self._context = LinePC(grid, lines, scratch) if solver == "line" else None
        if solver == "mumps":
            pc.setType("lu")
            pc.setFactorSolverType("mumps")
        else:
            pc.setType("python")
            pc.setPythonContext(self._context)
        self._read_options()
        self._choose_ordering()
        # Left to itself, our PC applies B as it sweeps. That also spares the allreduce that ends a KSP's solve.
        self.line_pc = None if has_solver_options() else self._context
        if self.line_pc is None:
            self._rhs = Field(grid)

    def _read_options(self) -> None:
        # PETSc would print the view after each of thousands of solves; once a grid is enough.
        options = PETSc.Options(self.ksp.getOptionsPrefix())
        self._wants_view = options.hasName("ksp_view") and not options.getString("ksp_view", "")
        if self._wants_view:
            options.delValue("ksp_view")
        try:
            self.ksp.setFromOptions()
        except PETSc.Error as failure:
            raise InputError(f"PETSc refuses its options: {_reason(failure)}") from None
        finally:
            if self._wants_view:
                options.setValue("ksp_view", None)
                options.hasName("ksp_view")  # marks it as used, for -options_left
        self._is_iterative = self.ksp.getType() != "preonly"

    def _choose_ordering(self) -> None:
        """MUMPS orders on one rank while all others wait. Lines have no fill, so AMD does, in an eighth of the time."""
        is_mumps = self._pc.getType() == "lu" and self._pc.getFactorSolverType() == "mumps"
        if is_mumps and not has_solver_options():
            self._pc.setFactorSetUpSolverType()
            self._grid.keep(self._pc.getFactorMatrix()).setMumpsIcntl(7, 0)

    def factorise(self, rows: Rows, weight: float, is_transposed: bool = False) -> None:
        """For `solve`, or else for `solve_transposed`."""
        self._b, self._is_transposed = rows.b, is_transposed
        if self._context:
            self._context.is_transposed = is_transposed
        self.matrix.assemble(rows, weight)
        try:
            self.ksp.setUp()
            self._pc.setUp()  # the KSP would leave a later matrix to its solve, whose vectors are the PC's scratch
        except PETSc.Error as failure:
            if failure.ierr not in _UNSUITABLE:
                raise
            raise InputError(f"PETSc cannot set up the solver it was asked for: {_reason(failure)}") from None
        if self._wants_view:
            self.ksp.view()
            self._wants_view = False
        self._verify()
        if is_transposed:
            self._bands = self._transposed_bands(rows.b)
        elif self.line_pc:
            self.line_pc.set_weights(rows.b)

    def _transposed_bands(self, b: Array) -> Array:
        """Those of B^T: [line and lower, diagonal or upper, node]."""
        bands = np.empty((b.shape[1], 3, b.shape[2]))
        bands[:, 0, 1:], bands[:, 1], bands[:, 2, :-1] = b[1, :, :-1], 1 - b[0] - b[1], b[0, :, 1:]
        bands[:, 0, 0], bands[:, 2, -1] = self._lines.swap(np.array([b[0, :, 0], b[1, :, -1]]))
        return bands.reshape(-1, b.shape[2])

    def _verify(self) -> None:
        """Try one solve. A failed factorisation does not raise, and only some ranks may know of it."""
        (rhs, solution), mat = self._scratch, self.matrix.mat
        pointwise.set_to_sum(1.0, *self._trial, rhs.values)
        self._solve_by_ksp(rhs, solution)
        pointwise.set_to_sum(-1.0, *self._trial, rhs.values)
        (mat.multTransposeAdd if self._is_transposed else mat.multAdd)(solution.vec, rhs.vec, rhs.vec)
        mat.getDiagonal(solution.vec)
        good = pointwise.is_small_against(rhs.values, _LARGEST_RESIDUAL, solution.values)
        if not self._grid.everywhere(good):
            raise SolveError(
                f"the implicit system in {self._direction} is not solved exactly by KSP {self.ksp.getType()} "
                f"with PC {self.ksp.getPC().getType()}. Check the PETSc options, or try the other solver."
            )

    def solve(self, source: Field, out: Field) -> None:
        """out = (B - weight A)^-1 B source. The two may be one field."""
        with LINE_SOLVE:
            if self.line_pc:
                self._pc.apply(source.vec, out.alias)
            else:
                beyond = self._lines.halo(source.values, 1)[:, :, 0]
                self._weigh(self._b, source.values, beyond, self._rhs.values)
                self.solve_system(self._rhs, out)

    def solve_transposed(self, source: Field, between: Field, out: Field) -> None:
        """out = B^T (B - weight A)^-T source. It overwrites `between`, which must be neither of the two."""
        with LINE_SOLVE:
            if self.line_pc:
                self._pc.applyTranspose(source.vec, between.vec)
            else:
                self.solve_system(source, between)
            lines = self._lines
            beyond = lines.halo(between.values, 1)[:, :, 0] if lines.pieces > 1 else self._no_neighbours
            self._weigh_transposed(self._bands, between.values, beyond, out.values)

    def _solve_by_ksp(self, rhs: Field, out: Field) -> None:
        if self.line_pc:
            self.line_pc.applies_b = False
        (self.ksp.solveTranspose if self._is_transposed else self.ksp.solve)(rhs.vec, out.vec)
        if self.line_pc:
            self.line_pc.applies_b = True

    def solve_system(self, rhs: Field, out: Field) -> None:
        """out = (B - weight A)^-1 rhs, or with the transpose if it was factorised for that."""
        if self._is_iterative:
            rhs.vec.stateIncrease()  # our kernels write behind PETSc's back, and it caches norms
        self._solve_by_ksp(rhs, out)
        if self._is_iterative and self.ksp.getConvergedReason() < 0:
            raise SolveError(
                f"the iterative KSP in {self._direction} did not converge "
                f"(reason {self.ksp.getConvergedReason()}). Drop the PETSc options that chose it."
            )


# PETSC_ERR_SUP, _ARG_UNKNOWN_TYPE and _MISSING_FACTOR: verdicts on the options, the same on all ranks.
_UNSUITABLE = (56, 86, 92)


def _reason(failure: Exception) -> str:
    """The last lines of PETSc's report say what is wrong; the others, where."""
    lines = [line.partition("] ")[2] for line in str(failure).splitlines()[1:] if "() at " not in line]
    return " ".join(lines).strip() or str(failure)


_FIFTH_DIFFERENCE = np.array([1.0, -5.0, 10.0, -10.0, 5.0, -1.0])


class ExtrapolatedEnds:
    """The paper's ends in v, each extrapolated from the five nodes next to it, where the matrix has identity rows.

    The solution is corrected by the matrix's responses to its two end values (Sherman-Morrison-Woodbury).
    Reducing the rows to tridiagonal form would divide by off-diagonal entries, which pass through zero.
    Collective.
    """

    def __init__(self, grid: Grid, stage: ImplicitStage, scratch: tuple[Field, Field]) -> None:
        self._lines = lines = grid.v_lines
        self._misfit = np.zeros((2, lines.count))
        rhs, response = scratch
        responses, misfits = [], []
        for end, elsewhere in ((0, lines.has_before), (-1, lines.has_after)):
            rhs.values.fill(0.0)
            rhs.values[end] = not elsewhere
            stage.solve_system(rhs, response)
            responses.append(response.values[:, 0].copy())
            misfits.append(self._measure(response)[:, 0].copy())
        self._remedies = np.linalg.solve(misfits, responses)[:, None, :].copy()
        self._spans = np.array([[lines.length], [0]], dtype=np.intp)

    def _measure(self, field: Field) -> np.ndarray:
        """The fifth differences at both ends, [end, column]."""
        lines, values = self._lines, field.values
        self._misfit[0] = 0.0 if lines.has_before else _FIFTH_DIFFERENCE @ values[:6]
        self._misfit[1] = 0.0 if lines.has_after else _FIFTH_DIFFERENCE[::-1] @ values[-6:]
        lines.add_up(self._misfit)
        return self._misfit

    def impose(self, field: Field) -> None:
        partition.subtract_spikes(self._remedies, self._spans, self._measure(field), False, field.values)

    def impose_transposed(self, source: Field, out: Field) -> None:
        lines, values = self._lines, out.values
        np.matmul(self._remedies[:, 0], source.values, out=self._misfit)
        lines.add_up(self._misfit)
        values[:] = source.values
        if not lines.has_before:
            values[:6] -= np.outer(_FIFTH_DIFFERENCE, self._misfit[0])
        if not lines.has_after:
            values[-6:] -= np.outer(_FIFTH_DIFFERENCE[::-1], self._misfit[1])
