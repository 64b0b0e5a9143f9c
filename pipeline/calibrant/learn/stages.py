"""A store's stages, tied to the versions of the numerics that all methods share."""

from calibrant import forward, model
from calibrant.executor import Executor, Inline
from calibrant.store.layout import Layout
from calibrant.store.stages import Stages


def stored_stages(layout: Layout, executor: Executor | None = None, writable: bool = True) -> Stages:
    """Return the stages of a store, to be computed on `executor` or else in this process.

    Nearly every stage rests on the model or its emulators, if only through an earlier stage. So raising either
    one's `VERSION` has all stages computed again, from the stored runs.
    """
    versions = (("forward", forward.VERSION), ("model", model.VERSION))
    return Stages(layout.stages, executor or Inline(), writable, versions)
