"""Where kernels run."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from ruinjax.errors import wrong
from ruinjax.spec import choice


def local_devices(kind: str | None = None) -> list[Any]:
    """This process's devices of one kind, by default the kind in use."""
    if kind is None:
        default = jax.config.values["jax_default_device"]
        return jax.local_devices(backend=getattr(default, "platform", default))
    try:
        return jax.local_devices(backend=choice("device", kind, ("cpu", "gpu")))
    except RuntimeError:
        advice = "JAX finds no such device here; for a GPU, install the cuda extra on a machine with an NVIDIA driver"
        raise wrong("device", kind, advice) from None


@contextlib.contextmanager
def use_device(kind: str) -> Iterator[None]:
    """Run what is inside on the "cpu" or the "gpu", or fail if there is none."""
    with jax.default_device(local_devices(kind)[0]):
        yield


def device_name() -> str:
    devices = local_devices()
    name = devices[0].device_kind if len(devices) == 1 else f"{len(devices)} x {devices[0].device_kind}"
    return name if jax.process_count() == 1 else f"{name} on each of {jax.process_count()} processes"
