"""A call leaves the user's process as it was, and works where its settings are unusual."""

import threadpoolctl

from jaxsurr._backend.arrays import one_lapack_thread


def test_overlapping_fits_give_blas_its_threads_back():
    def threads():
        return {
            p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"
        }

    with one_lapack_thread():  # loads the libraries
        first, second = one_lapack_thread(), one_lapack_thread()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
