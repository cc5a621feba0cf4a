"""`dcesh_ray` as one process would have it: marks do nothing, and a job is a thread."""

from concurrent.futures import ThreadPoolExecutor


def at(locus, **options):
    return lambda function: function


def ref(obj):
    return obj


anywhere = fetch = live = ref


def submit(f, /, *args, **kwargs):
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(f, *args, **kwargs)
    finally:
        pool.shutdown(wait=False)


def parmap(f, items):
    return [f(item) for item in items]


def connect(*args, **options):
    pass
