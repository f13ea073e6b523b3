"""Prints ∫ x dx. With an argument, Ctrl-C comes while that is being compiled."""

import signal
import sys

import cffi
import ufl
from cases import WORLD, box

from mpc_fenicsx.discretize.assembly import Assembler

if sys.argv[1:]:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    cffi.FFI.compile = lambda *_, **__: signal.raise_signal(signal.SIGINT)
integral = Assembler(ufl.SpatialCoordinate(box(1, 4))[0] * ufl.dx, (), []).number()
if WORLD.rank == 0:
    print(integral)
