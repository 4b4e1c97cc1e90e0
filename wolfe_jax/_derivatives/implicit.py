from .._batching import primitive


def run(job, smoothing, arrays):
    return primitive.run(job, arrays)
