"""Join a Ray cluster, or start a private Ray that talks to nothing beyond this machine."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, cast

from hydra.core.utils import env_override
from omegaconf import DictConfig, OmegaConf

from stackelberg_mfg.runs.private_apis import without_ray_api_server

# Despite its name, the first keeps Ray on loopback on every system. Ray reads it when it is imported.
_PRIVATE = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
_LOCAL_DEFAULTS = {"address": "local", "include_dashboard": False, "object_store_memory": 80 * 2**20}


@contextmanager
def ray_session(init: DictConfig) -> Iterator[None]:
    """Hydra's launcher then finds Ray running. It would set object_store_memory, which clusters refuse."""
    given = cast(dict[str, Any], OmegaConf.to_container(init, resolve=True))
    options = {key: value for key, value in given.items() if value is not None}
    is_local = options.get("address", os.environ.get("RAY_ADDRESS", "local")) == "local"
    options = {"logging_level": logging.ERROR, **(_LOCAL_DEFAULTS if is_local else {}), **options}
    with env_override(_PRIVATE if is_local else {}):
        import ray

        if ray.is_initialized():
            yield
            return
        private = is_local and not options["include_dashboard"]
        handler = signal.getsignal(signal.SIGTERM)
        with without_ray_api_server() if private else nullcontext():
            ray.init(**options)
        signal.signal(signal.SIGTERM, handler)
        try:
            yield
        finally:
            ray.shutdown()
