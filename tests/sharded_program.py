"""Compare sharded answers with single-device ones: `python -m tests.sharded_program [RANK]`."""

import sys

import jax
import numpy as np

if len(sys.argv) > 1:
    jax.distributed.initialize(
        coordinator_address="127.0.0.1:29517", coordinator_bind_address="127.0.0.1:29517",
        num_processes=2, process_id=int(sys.argv[1]), cluster_detection_method="deactivate",
    )
    shape = (2,)
else:
    jax.config.update("jax_num_cpu_devices", 4)
    shape = (2, 2)

import jaxphase as jp
from tests.cases import recovered, sparse_problem

mesh = jax.make_mesh(shape, ("a", "b")[: len(shape)])
solver = jp.FISTAPH(jp.priors.L1(0.2))
problems, truth = sparse_problem(count=5)

sharded = jp.solve(problems, mesh=mesh)
np.testing.assert_allclose(sharded.x, jp.solve(problems).x, atol=1e-3)
assert recovered(sharded.x, truth).all()


def restarts(problem, mesh):
    return jp.solve(problem, solver, restarts=777, max_steps=10, tol=0, mesh=mesh)


one, _ = sparse_problem()
alone = restarts(one, None)
for result in (restarts(one, mesh), jax.jit(lambda: restarts(one, mesh))()):
    np.testing.assert_allclose(result.x, alone.x, atol=1e-4)
    assert int(np.asarray(result.iterations)) == 7770


def sample(key):
    return sparse_problem(int(jax.random.key_data(key)[0]), count=19)[0]


learned = [jp.learn(solver, sample, steps=4, updates=3, progress=False, mesh=m) for m in (mesh, None)]
np.testing.assert_allclose(learned[0].history["loss"], learned[1].history["loss"], rtol=1e-3)
np.testing.assert_allclose(learned[0].solver.prior.lam, learned[1].solver.prior.lam, rtol=1e-2)
print(f"agree on {jax.device_count()} devices in {jax.process_count()} processes")
