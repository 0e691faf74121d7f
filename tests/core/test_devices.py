from threadpoolctl import threadpool_info, threadpool_limits

from ruinjax.core.devices import one_blas_thread


def test_blas_gets_its_threads_back_after_the_last_use():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        with one_blas_thread:
            with one_blas_thread:
                pass
            assert counts() == {1}
        assert counts() == {2}
