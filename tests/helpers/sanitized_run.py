"""A script that drives the plain kernel and its sweeps, for a run under the sanitizers."""

from mpi4py import MPI

import numpy as np

from basix_masslump import wave
from basix_masslump.kernel import _batches
from basix_masslump.wave._systems import _layout
from helpers.meshes import box_arrays, from_arrays
from helpers.systems import boundary, noise, space, times, varying

# Without the slack for alignment, one entry too far is already out of bounds.
_batches.aligned_zeros = _layout.aligned_zeros = np.zeros

points, cells = box_arrays(3, 2)
for count in (1, 7, 33):  # On two ranks, one cell leaves a rank with none.
    mesh = from_arrays(MPI.COMM_WORLD, points, cells[:count])
    inside = points[cells[0]].mean(axis=0)
    for vector, options in (True, {}), (False, {"kernel": "exact", "dtype": np.float32}):
        V = space(mesh=mesh, vector=vector)
        system = varying(V, absorbing=boundary(mesh), damping=1.0, **options)
        times(system.stiffness, noise(system))
        source = wave.PointSource(V, inside, wave.Ricker(9), amplitude=np.ones(V.value_shape))
        traces = wave.Dablain(system, (0, 0.1), sources=[source]).run(wave.Receivers(V, inside))
        assert np.abs(traces.values).max() > 0
print("clean")
