"""Tasks that workers can import."""

import os
import uuid

import threadpoolctl


def scale(factor, item):
    return factor * item


def fail(shared, item):
    raise KeyError("no such thing")


def process_id(shared, item):
    return os.getpid()


def blas_threads(shared, item):
    pools = threadpoolctl.threadpool_info()
    return max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")


class Parcel:
    """Large data that take a new stamp whenever they are unpickled."""

    SIZE = 100_000

    def __getstate__(self):
        return bytes(self.SIZE)

    def __setstate__(self, state):
        self.stamp = uuid.uuid4()


def who_unpacked(parcel, item):
    return os.getpid(), parcel.stamp


def look_at(arrays, item):
    array = arrays[item]
    return array[::100, ::100], array.flags.writeable, array.flags.f_contiguous
