"""The last rank fails in on_step, while the first waits for it in a call of the user's."""

from cases import WORLD, box, unstable

import mpc_fenicsx as mpc
from mpc_fenicsx import parallel


def on_step(step):
    if WORLD.rank:
        raise KeyError("only on the last rank")
    WORLD.recv(source=1)


parallel.PATIENCE = 1.0
mpc.simulate(unstable(box(1, 8)), horizon=0.4, until=0.2, grid=mpc.Uniform(3), on_step=on_step)
print("The loop went on.")
