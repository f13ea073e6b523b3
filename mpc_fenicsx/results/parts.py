"""The names of a field's parts, which the figures and the ParaView files share."""

from dolfinx import fem

from mpc_fenicsx.discretize.transfer import unmixed


def named_parts(function: fem.Function, name: str) -> dict[str, fem.Function]:
    """Views of `function`. Those of nested mixed elements are numbered straight through."""
    if not function.ufl_element().is_mixed:
        return {name: function}
    return {f"{name}_{number}": part for number, part in enumerate(unmixed(function))}
