import jax
import jax.numpy as jnp
import numpy as np

from ruinjax.numerics.random import Source, path_states, quick_log


def test_the_quick_logarithm_is_within_two_roundings_and_unbiased():
    x = np.exp(np.r_[np.linspace(-29, 3.3, 100_001), -np.geomspace(1e-6, 1, 100_000)]).astype(np.float32)
    errors = np.asarray(jax.jit(quick_log)(x), float) / np.log(x.astype(float)) - 1
    assert np.abs(errors).max() < 2 * 2.0**-23 and abs(errors.mean()) < 1e-8
    assert np.asarray(quick_log(jnp.array([0, 1], jnp.float32))).tolist() == [-np.inf, 0]


def test_a_wall_leaves_the_variates_as_they_are(x64):
    def drawn(splits_loops):
        source = Source(path_states(3, jnp.arange(64)), 4, False, splits_loops)
        return source.coarse(), source.fine(), source.fine()

    np.testing.assert_array_equal(jax.jit(drawn)(True), drawn(None))
