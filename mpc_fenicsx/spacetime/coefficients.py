"""A problem in the paper's terms, or the reason why it has none."""

from typing import NamedTuple

import ufl

from mpc_fenicsx.discretize.assembled import AssembledProblem
from mpc_fenicsx.discretize.assembly import Assembler
from mpc_fenicsx.discretize.series import Series
from mpc_fenicsx.discretize.structure import UNEVEN_CONTROL, structure_of
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.model.expressions import Expr, substituted
from mpc_fenicsx.model.forms import Form, Parts
from mpc_fenicsx.model.quadrature import LEAST_DEGREE, quadrature_degree


class Coefficients(NamedTuple):
    """Those of M y_t + (K + reaction M) y = f + gain M u.

    The cost is tracking |y - y_d|² / 2 + penalty |u|² / 2, in the norm of M. `operator` is the
    whole form of K + reaction M. `volume_source` is f without its boundary terms.
    """

    operator: Form
    reaction: float
    gain: float
    tracking: float
    penalty: float
    volume_source: Series

    @classmethod
    def of(cls, transcription: Transcription) -> "Coefficients":
        assembled, reason = transcription.assembled, structure_of(transcription).state
        factors = None if reason else _control_factors(transcription)
        if factors is None:
            raise ValueError(
                f"The mixed form does not hold for this problem, which {reason or UNEVEN_CONTROL}."
            )
        system, (gain, penalty) = transcription.linear_system(), factors
        operator = _matrix_form(assembled, assembled.forms.dynamics, "y")
        reaction = _mass_multiple(assembled, _in_cells(operator), with_gradients=False)
        tracking = system.typical(system.objective.Q)[0][0]
        return cls(operator, reaction or 0.0, gain, tracking, penalty, _volume_source(assembled))


def _control_factors(transcription: Transcription) -> tuple[float, float] | None:
    """A control with a space of its own must act and cost as one in the state's space would."""
    assembled, isotropy = transcription.assembled, transcription.linear_system().isotropy
    if isotropy is not None:
        return float(isotropy.gain[0]), float(isotropy.penalty[0])
    splitter = assembled.discretizer.splitter
    if splitter.control.ufl_shape != splitter.state.ufl_shape:
        return None
    push = _mass_multiple(assembled, _matrix_form(assembled, assembled.forms.dynamics, "u"))
    penalty = _mass_multiple(assembled, _matrix_form(assembled, assembled.forms.cost, "uu"))
    return (-push, penalty) if push and penalty else None


def _matrix_form(assembled: AssembledProblem, parts: Parts, variables: str) -> Form:
    """The bilinear form of the terms in `variables`: one letter of the dynamics, two of a cost."""
    terms = parts.by_degree.get((variables.count("y"), variables.count("u")), [])
    derivative = assembled.discretizer.splitter.derivative
    forms = filter(None, (derivative(term.form, variables, 2 - len(variables)) for term in terms))
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def _in_cells(form: Form) -> Form:
    return ufl.Form(list(form.integrals_by_type("cell")))


def _mass_multiple(
    assembled: AssembledProblem, form: Form, with_gradients: bool = True
) -> float | None:
    """The number c, if there is one, for which the form is c M on the state's space."""

    def replacement(leaf: Expr) -> Expr:
        is_argument = isinstance(leaf, ufl.Argument)
        return ufl.Argument(assembled.spaces.space, leaf.number()) if is_argument else leaf

    integrals = []
    for integral in form.integrals():
        integrand = substituted(integral.integrand(), replacement, with_gradients)
        if not isinstance(integrand, ufl.classes.Zero):
            degree = {
                "quadrature_degree": max(
                    quadrature_degree(integrand, assembled.spaces.space), LEAST_DEGREE
                )
            }
            integrals.append(integral.reconstruct(integrand, metadata=integral.metadata() | degree))
    if not integrals:
        return 0.0
    matrix = Assembler(ufl.Form(integrals), assembled.spaces.layouts("yy"), []).matrix()
    return matrix.multiple_of(assembled.mass())


def _volume_source(assembled: AssembledProblem) -> Series:
    terms = assembled.forms.dynamics.by_degree.get((0, 0), [])
    if all(i.integral_type() == "cell" for term in terms for i in term.form.integrals()):
        return assembled.dynamics.load("")
    inside = [term._replace(form=_in_cells(term.form)) for term in terms]
    inside = [term for term in inside if not term.form.empty()]
    return assembled.discretizer.load(inside, "", -1.0, tested=True)()
