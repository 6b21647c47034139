"""A web server on the loopback address, and small stores written by their own libraries."""

import contextlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import numpy as np
import tensorstore
import zarr

SIZE_UM = (2.0, 0.5, 0.25)
CHUNK = (4, 8, 8)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = unquote(urlsplit(self.path).path).lstrip("/")
        self.server.requests.append(name)
        status = self.server.answer(self, name)
        if status == "hang up":
            return
        file = self.server.root / name
        body = file.read_bytes() if file.is_file() and status in (None, "cut off") else None
        headers = {"Access-Control-Allow-Origin": "*"}
        if body is None:  # an object store's refusal repeats the credentials
            status, body = status or 404, f"{self.path} {self.headers}".encode()
        elif span := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "")):
            start = int(span[1]) if span[1] else len(body) - int(span[2])
            stop = int(span[2]) + 1 if span[1] and span[2] else len(body)
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(body)}"
            status, body = 206, body[start:stop]
        self.send_response(status if isinstance(status, int) else 200)
        for header in {"Content-Length": len(body), **headers}.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if status == "cut off" else body)

    def log_message(self, *_):
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


@contextlib.contextmanager
def serving(root):
    """Yields a server with its ``url``, and the ``requests`` so far.

    Its ``answer(request, name)`` may be replaced, to give a status, "hang up" or "cut off".
    """
    with _Server(("127.0.0.1", 0), _Handler) as server:
        server.root, server.requests, server.answer = root, [], lambda *_: None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def halved(image):
    """The means of 1 × 2 × 2 voxels of (..., z, y, x)."""
    *rest, height, width = image.shape
    return image.reshape(*rest, height // 2, 2, width // 2, 2).mean((-3, -1)).astype(image.dtype)


def write_store(path, image, kind):
    """Writes a (z, y, x) image as a pyramid of two levels, with voxels of `SIZE_UM`."""
    for level, pixels in enumerate([image, halved(image)]):
        sides = np.multiply(SIZE_UM, (1, 2**level, 2**level)).tolist()
        if "zarr" in kind:
            _write_zarr_level(path, level, pixels, sides, kind)
        elif kind == "n5":
            metadata = {"dimensions": pixels.shape[::-1], "blockSize": CHUNK[::-1]}
            metadata |= {"downsamplingFactors": [2**level, 2**level, 1]}
            _write(path / f"s{level}", pixels.T, driver="n5", metadata=metadata)
            pixel = {"pixelResolution": {"unit": "um", "dimensions": SIZE_UM[::-1]}}
            (path / "attributes.json").write_text(json.dumps(pixel))
        else:
            scale = {"key": f"s{level}", "size": pixels.shape[::-1], "chunk_size": CHUNK[::-1]}
            scale |= {"resolution": [1000 * side for side in sides[::-1]], "encoding": "raw"}
            if "sharded" in kind:
                bits = {"preshift_bits": 1, "minishard_bits": 1, "shard_bits": 2}
                kinds = {"@type": "neuroglancer_uint64_sharded_v1", "hash": "identity"}
                scale["sharding"] = bits | kinds
            spec = {"scale_metadata": scale, "multiscale_metadata": {"num_channels": 1}}
            _write(path, pixels.T[..., None], driver="neuroglancer_precomputed", **spec)
    return path


def _write(path, pixels, **spec):
    spec["kvstore"] = {"driver": "file", "path": f"{path}/"}
    spec["context"] = {"file_io_sync": False}
    tensorstore.open(spec, create=True, dtype=pixels.dtype).result().write(pixels).result()


def _write_zarr_level(path, level, pixels, sides, kind):
    is_old = kind == "zarr2"
    group = zarr.open_group(path, zarr_format=2 if is_old else 3)
    layout = {"chunks": CHUNK, "shards": (8, 16, 16) if "sharded" in kind else None}
    names = {} if is_old else {"dimension_names": [*"zyx"]}
    array = group.create_array(
        str(level), shape=pixels.shape, dtype=pixels.dtype, **layout, **names
    )
    array[:] = pixels
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    earlier = group.attrs.get("ome", group.attrs).get("multiscales", [{"datasets": []}])
    dataset = {"path": str(level), "coordinateTransformations": [{"type": "scale", "scale": sides}]}
    pyramid = {"axes": axes, "datasets": [*earlier[0]["datasets"], dataset]}
    old = {"multiscales": [{"version": "0.4", **pyramid}]}
    group.attrs.update(old if is_old else {"ome": {"version": "0.5", "multiscales": [pyramid]}})
