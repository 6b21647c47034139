"""Serving skeletons, their image and Neuroglancer's client to a browser on this machine."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from gpurecon.errors import SettingsError
from gpurecon.io.formats.stored import Address
from gpurecon.io.formats.stores.locations import LocalFolder, RemoteFolder
from gpurecon.io.viewer.state import Backdrop, viewer_state
from gpurecon.structures.trees import Trees

_LOOPBACK = "127.0.0.1"


def neuroglancer_package() -> ModuleType:
    try:
        import neuroglancer
        import neuroglancer.static_file_server
    except ImportError:
        raise SettingsError(
            "`serve` needs a package; run: pip install 'gpurecon[viewer]'"
        ) from None
    return neuroglancer


@contextmanager
def served_viewer(folder: Path, trees: Sequence[Trees], backdrop: Backdrop | None) -> Iterator[Any]:
    """Yield a ``neuroglancer.Viewer`` of the skeletons of ``trees``, which lie in ``folder``.

    Each server listens on the loopback address only, and has a random token in its paths.
    """
    neuroglancer = neuroglancer_package()
    with ExitStack() as servers:

        def serve(path: Path) -> str:
            server = neuroglancer.static_file_server.StaticFileServer(str(path), _LOOPBACK, True)
            return str(servers.enter_context(server))

        layer = None
        if backdrop is not None:
            address, source = backdrop.address, None
            if address is None or _needs_credentials(
                address
            ):  # so the voxels go through this process
                space = neuroglancer.CoordinateSpace(
                    names=[*"zyx"], units="um", scales=backdrop.voxel_size
                )
                voxels = backdrop.volume.channel(backdrop.channel)
                source = neuroglancer.LocalVolume(voxels, space, volume_type="image")
                address = Address("", None, "ZYX", tuple("zyx"), (0.5,) * 3, (0,) * 3)
            elif isinstance(address.folder, LocalFolder):
                source = f"{address.format}://{serve(address.folder.path)}"
            layer = backdrop.layer(source or address.url, address, trees[0] if trees else None)
        viewer = neuroglancer.Viewer()
        servers.callback(neuroglancer.stop)
        sides = backdrop.voxel_size.tolist() if backdrop else (1, 1, 1)
        viewer.set_state(neuroglancer.ViewerState(viewer_state(trees, serve(folder), sides, layer)))
        yield viewer


def _needs_credentials(address: Address) -> bool:
    """Return whether a browser may be refused where we were not. It is given no credentials."""
    if not isinstance(address.folder, RemoteFolder):
        return False
    server = address.folder.server
    return bool(server.user or server.query or not server.is_http)
