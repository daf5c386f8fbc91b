"""The batched solvers agree with numpy, and a singular system spoils only its own solution."""

import numpy as np
import pytest

from drdid.numerics.algebra import Diagonal, solve, solve_for_draws, solve_semidefinite
from drdid.numerics.newton import ascent


def systems(size, n_problems, seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(n_problems, size, 3 * size))
    return roots @ roots.transpose(0, 2, 1), rng.normal(size=(n_problems, size, 4))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("size", "n_problems"), [(3, 5), (3, 50), (18, 5), (18, 150), (40, 5)])
def test_newtons_systems(size, n_problems, seed):
    matrices, right = systems(size, n_problems, seed)
    found = solve(matrices.transpose(1, 2, 0), right[:, :, 0].T, Diagonal())
    np.testing.assert_allclose(found.T, np.linalg.solve(matrices, right)[:, :, 0], atol=1e-12)


@pytest.mark.parametrize("size", [3, 18, 40])
def test_a_step_goes_uphill_where_the_curvature_has_the_wrong_sign(size):
    matrices, right = systems(size, 5, 0)
    expected = np.linalg.solve(matrices, right)[:, :, 0]
    matrices[2] *= -1
    step = ascent(matrices.transpose(1, 2, 0), right[:, :, 0].T, Diagonal())
    np.testing.assert_allclose(step.T, expected, atol=1e-12)


@pytest.mark.parametrize("size", [3, 18, 40])
def test_influence_leaves_out_a_direction_without_information(size):
    matrices, right = systems(size, 5, 1)
    matrices[1, -1] = matrices[1, :, -1] = right[1, -1] = 0.0
    matrices[3, 0, 0] += 1e12  # A heavy ridge must not drown the other directions.
    expected = np.linalg.solve(matrices + 1e-30 * np.eye(size), right)
    np.testing.assert_allclose(solve_semidefinite(matrices, right), expected, atol=1e-9)


@pytest.mark.parametrize("n_draws", [4, 60])
@pytest.mark.parametrize(("size", "diagonal"), [(9, (3, 2)), (18, (0, 0)), (40, (8, 4))])
def test_few_draws_and_many_get_the_same_solutions(size, diagonal, n_draws):
    (matrices, _), (n_blocks, width) = systems(size, 5, 2), diagonal
    block = np.append(np.full(size - n_blocks * width, -1), np.arange(n_blocks).repeat(width))
    are_apart = (block[:, None] != block) & (np.minimum.outer(block, block) >= 0)
    matrices = matrices * ~are_apart + 9 * size * np.eye(size)
    right = np.random.default_rng(3).normal(size=(5, size, n_draws))
    found = solve_for_draws(matrices, right, Diagonal(*diagonal))
    np.testing.assert_allclose(found, np.linalg.solve(matrices, right), atol=1e-12)
