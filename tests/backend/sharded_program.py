"""Sharded answers beside single-device ones: `python -m tests.backend.sharded_program [RANK]`."""

import sys

import jax
import numpy as np

import jaxphase as jp
from tests.cases import recovered, sparse_problem

SOLVER = jp.FISTAPH(jp.priors.L1(0.2))


def make_mesh():
    if len(sys.argv) == 1:
        jax.config.update("jax_num_cpu_devices", 4)
        return jax.make_mesh((2, 2), ("a", "b"))
    jax.distributed.initialize(
        coordinator_address="127.0.0.1:29517",
        coordinator_bind_address="127.0.0.1:29517",
        num_processes=2,
        process_id=int(sys.argv[1]),
        cluster_detection_method="deactivate",
    )
    return jax.make_mesh((2,), ("work",))


def compare_problems(mesh):
    problems, truth = sparse_problem(count=5)
    sharded = jp.solve(problems, mesh=mesh)
    np.testing.assert_allclose(sharded.x, jp.solve(problems).x, atol=1e-3)
    assert recovered(sharded.x, truth).all()


def compare_restarts(mesh):
    def run(mesh):
        return jp.solve(sparse_problem()[0], SOLVER, restarts=777, max_steps=10, tol=0, mesh=mesh)

    for result in (run(mesh), jax.jit(lambda: run(mesh))()):
        np.testing.assert_allclose(result.x, run(None).x, atol=1e-4)
        assert int(np.asarray(result.iterations)) == 7770


def compare_sharded_input(mesh):
    def run(c):
        problem = jp.problem(amplitude=c, support=8, sparsity=2, ndim=1)
        return jp.solve(problem, SOLVER, restarts=2, max_steps=5, tol=0).x

    c, rows = abs(np.fft.fft(jp.signals.sparse(0, 16, 2, batch=8))), jax.P(mesh.axis_names)
    data = jax.device_put(c, jax.NamedSharding(mesh, rows))
    for way in (run, jax.vmap(run), jax.shard_map(run, mesh=mesh, in_specs=rows, out_specs=rows)):
        x = jax.jit(way)(data)
        np.testing.assert_allclose(x, run(c), atol=1e-3)
        assert x.sharding.shard_shape(x.shape) == (2, 16)
    automatic = jax.sharding.Mesh(mesh.devices, mesh.axis_names)
    x = jax.jit(run)(jax.device_put(c, jax.NamedSharding(automatic, rows)))
    assert x.sharding.shard_shape(x.shape) == (2, 16)


def compare_training(mesh):
    def sample(key):
        return sparse_problem(int(jax.random.key_data(key)[0]), count=19)

    options = {"steps": 4, "updates": 3, "validation": sparse_problem(count=19), "progress": False}
    sharded, alone = (jp.learn(SOLVER, sample, mesh=devices, **options) for devices in (mesh, None))
    np.testing.assert_allclose(sharded.history["loss"], alone.history["loss"], rtol=1e-3)
    np.testing.assert_allclose(sharded.solver.prior.lam, alone.solver.prior.lam, rtol=1e-2)


def compare_scans(mesh):
    simulated = jp.ptycho.simulate(0, size=16, frames=65)
    scan = jp.ptycho.scan(simulated.scan.intensity, simulated.scan.positions, probe=simulated.probe)
    sharded, alone = (
        jp.ptycho.solve(scan, epochs=2, find_stage=False, mesh=devices) for devices in (mesh, None)
    )
    np.testing.assert_allclose(sharded.history, alone.history, rtol=1e-3)
    np.testing.assert_allclose(sharded.object, alone.object, atol=1e-2)


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)  # Compiling is most of the time.
    mesh = make_mesh()
    for compare in (compare_problems, compare_restarts, compare_training, compare_scans):
        compare(mesh)
    if jax.process_count() == 1:
        compare_sharded_input(mesh)
    print(f"agree on {jax.device_count()} devices in {jax.process_count()} processes")
