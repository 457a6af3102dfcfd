"""Every use of a private part of Hydra or Ray.

pyproject.toml bounds their versions, and tests/test_project.py checks that these parts are still there.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from unittest.mock import patch

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra.core.config_loader import ConfigLoader
from hydra.types import HydraContext
from omegaconf import DictConfig


def config_loader(sources: Mapping[str, str]) -> ConfigLoader:
    """`hydra.initialize` takes no source of our own kind, and would replace the caller's global Hydra."""
    search_path = ConfigSearchPathImpl()
    for provider, address in sources.items():
        search_path.append(provider, address)
    return ConfigLoaderImpl(search_path)


def hydra_context(loader: ConfigLoader, config: DictConfig) -> HydraContext:
    """What launchers and sweepers are set up with. Its callbacks have no public class."""
    return HydraContext(loader, Callbacks(config))


def without_ray_api_server() -> AbstractContextManager[object]:
    """Even with the dashboard and usage statistics off, Ray starts a server whose only work is to ask cloud
    metadata addresses where it runs. No setting turns that off."""
    return patch("ray._private.node.Node.start_api_server")
