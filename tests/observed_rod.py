"""An unstable rod with three sensors, whose model has the wrong start and growth."""

import ufl
from cases import box, bump, constant, facets
from dolfinx import fem

import mpc_fenicsx as mpc

SETTINGS = {"horizon": 0.4, "grid": mpc.Uniform(9), "until": 0.3}
DELAYED = SETTINGS | {"delay": 0.08}
RATES = {"rate_bounds": (-60, 60), "rate_cost": 1e-4, "initial_control": 2.0}


def rod(domain, growth, height=0.0, price=1e-2, field=False, **options):
    """y_t = y_xx / 10 + growth y + u x. A number stands for a new Constant."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    u = fem.Function(V) if field else constant(domain, 0)
    growth, height, price = (
        value if isinstance(value, fem.Constant) else constant(domain, value)
        for value in (growth, height, price)
    )
    return mpc.Problem(
        state=y,
        control=u,
        dynamics=(y.dx(0) * v.dx(0) / 10 - (growth * y + u * x[0]) * v) * ufl.dx,
        cost=(y**2 + price * u**2) / 2 * ufl.dx,
        bcs=[mpc.Dirichlet(0, facets(domain))],
        initial=height * bump(x),
        **options,
    )


def sensors_of(problem, noise=0.01):
    y = problem.state
    points = [mpc.Sensor(y, at=x, noise=noise) for x in (0.25, 0.7)]
    return [*points, mpc.Sensor(y * ufl.dx, noise=2 * noise)]


def observed(cells=12, seed=1, guess=2.0, spread=1.0, sensors=sensors_of, **options):
    """The arguments of `simulate`. The model has 12 cells, and the plant `cells`."""
    domain = box(1, 12)
    growth = constant(domain, guess)
    model = rod(domain, growth, 1.0, **options)
    real = rod(domain if cells == 12 else box(1, cells), 3.0, 2.0, **options)
    unknowns = [mpc.Unknown(growth, spread=2.0)]
    observer = mpc.Observer(model, sensors(model), spread=spread, drift=0.02, unknowns=unknowns)
    return {"problem": model, "plant": mpc.Plant(real, seed=seed), "observer": observer}
