"""Stores over HTTP, S3 and GCS. Every server is on 127.0.0.1, and no credentials are looked up."""

import base64
import gzip
import json
import os
import pickle
import shutil
import subprocess
import sys
import threading
import traceback
from collections import Counter

import numpy as np
import pytest
import zarr
from servers import CHUNK, SIZE_UM, halved, serving, write_store

import gpurecon
from gpurecon import InputError, read_volume
from gpurecon.io.formats.stores import chunks, urls
from gpurecon.structures.volume import LostInputError

IMAGE = np.random.default_rng(0).integers(1, 60_000, (8, 20, 24)).astype("u2")
KINDS = ["zarr2", "zarr3", "sharded zarr3", "n5", "precomputed", "sharded precomputed"]


@pytest.fixture(autouse=True)
def nothing_but_loopback(monkeypatch, tmp_path):
    for name in list(os.environ):
        if name.startswith(("AWS_", "GOOGLE_", "GPURECON_ANON")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "CLOUDSDK_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "none"))
    for retries in (urls._CHUNK_RETRIES, urls._METADATA_RETRIES):
        monkeypatch.setitem(retries, "initial_delay", "1ms")
        monkeypatch.setitem(retries, "max_delay", "2ms")


@pytest.fixture
def server(tmp_path):
    with serving(tmp_path) as server:
        yield server


@pytest.fixture
def url(server, tmp_path):
    write_store(tmp_path / "a", IMAGE, "zarr2")
    return f"{server.url}/a"


def is_chunk(name):
    return name[-1].isdigit()


@pytest.mark.parametrize("kind", KINDS)
def test_each_format_reads_alike_on_disk_and_over_http(server, tmp_path, kind):
    path = write_store(tmp_path / "a ü", IMAGE, kind)
    for source in (path, f"{server.url}/a%20%C3%BC/"):
        volume = pickle.loads(pickle.dumps(read_volume(source)))
        assert (volume.voxel_size, volume.levels, volume.chunk_shape) == (SIZE_UM, 2, CHUNK)
        np.testing.assert_array_equal(volume.data[0, 1:7, 5:, :17], IMAGE[1:7, 5:, :17])
        coarse = pickle.loads(pickle.dumps(volume.level(1)))
        assert (coarse.voxel_size, coarse.origin) == ((2, 1, 0.5), (0, 0.25, 0.125))
        np.testing.assert_array_equal(coarse.data[0], halved(IMAGE))


def pack(chunk, suffix=".gz"):
    chunk.with_name(chunk.name + suffix).write_bytes(gzip.compress(chunk.read_bytes()))
    chunk.unlink()


@pytest.mark.parametrize("parity", [0, 1])  # whether the first chunk is gzipped or plain
def test_gzipped_plain_and_absent_chunks_in_one_store(server, tmp_path, parity):
    image = IMAGE * (np.arange(20) < 16)[:, None]
    write_store(tmp_path / "a", image, "precomputed")
    for chunk in sorted((tmp_path / "a/s0").glob("*_0-8_*"))[parity::2]:
        pack(chunk)
    volume = read_volume(f"{server.url}/a")
    for box in (np.s_[:, 8:, :], np.s_[1:7, 3:19, 5:23], np.s_[:, :, :]):
        np.testing.assert_array_equal(volume.data[0, *box], image[box])
    if parity:
        assert server.requests.count("a/s0/0-8_16-20_0-4.gz") == 1


@pytest.mark.parametrize("name", ["0-8_0-8_0-4", "0-8_0-8_4-8"])
def test_a_gzipped_chunk_that_is_refused_is_an_error(server, tmp_path, name):
    image = IMAGE * (np.arange(24) < 20)  # the last chunks are there, and blank in part
    write_store(tmp_path / "a", image, "precomputed")
    pack(tmp_path / "a/s0" / name)
    volume = read_volume(f"{server.url}/a")
    server.answer = lambda _, name: 403 if name.endswith(".gz") else None
    assert not volume.data[0, :, :, 20:].any()
    with pytest.raises(LostInputError, match="access is denied"):
        volume.data[0]


def test_chunks_that_are_packed_in_another_way_are_refused(server, tmp_path):
    for chunk in list((write_store(tmp_path / "a", IMAGE, "precomputed") / "s0").iterdir()):
        pack(chunk, ".br")
    with pytest.raises(InputError, match=r"packed as \.br"):
        read_volume(f"{server.url}/a")


def test_a_converted_files_series_are_scenes(server, tmp_path, command):
    zarr.open_group(tmp_path / "a.zarr", zarr_format=2)
    for series in range(2):
        write_store(tmp_path / f"a.zarr/{series}", IMAGE + series, "zarr2")
    found = json.loads(command("info", f"zarr://{server.url}/a.zarr", "--json")[1])
    assert (found["scenes"], found["levels"], found["shape_czyx"]) == (2, 2, [1, *IMAGE.shape])
    np.testing.assert_array_equal(read_volume(f"{server.url}/a.zarr", scene=1).data[0], IMAGE + 1)


@pytest.mark.parametrize("pattern", ["c{}", "setup{}/timepoint0"])
def test_n5_channels_are_found_without_a_listing(server, tmp_path, pattern):
    for channel in range(2):
        write_store(tmp_path / "a.n5" / pattern.format(channel), IMAGE + channel, "n5")
    setup = "<ViewSetup><id>{0}</id><attributes><channel>{0}</channel></attributes></ViewSetup>"
    (tmp_path / "a.xml").write_text(f"<SpimData>{setup.format(0)}{setup.format(1)}</SpimData>")
    volume = read_volume(f"{server.url}/a.n5", level=1)
    np.testing.assert_array_equal(volume.data, [halved(IMAGE), halved(IMAGE + 1)])


def test_each_chunk_is_fetched_once_and_ahead(server, url):
    volume = read_volume(url, region=[(0, 8), (8, 20), (0, 24)])
    volume.prefetch(np.s_[3:5, -3:7, 7:9])
    chunks._prefetch_queue().join()
    ahead = set(filter(is_chunk, server.requests))
    assert ahead == {f"a/0/{z}.1.{x}" for z in (0, 1) for x in (0, 1)}
    for _ in range(2):
        np.testing.assert_array_equal(volume.data[0], IMAGE[:, 8:])
    assert list(Counter(filter(is_chunk, server.requests)).values()) == [1] * 12


def test_chunks_are_fetched_at_the_same_time(server, url):
    """Until the first answer tells it the protocol, curl sends only one request for each thread."""
    volume, has_second, waits = read_volume(url), threading.Event(), []

    def answer_only_in_company(*_):
        if sum(map(is_chunk, server.requests)) > 1:
            has_second.set()
        waits.append(has_second.wait(20))

    server.answer = answer_only_in_company
    np.testing.assert_array_equal(volume.data[0], IMAGE)
    assert waits == [True] * 18


def test_the_cache_has_a_bound(server, tmp_path, monkeypatch):
    image = np.ones((6, 512, 512), "u2")  # half a megabyte a chunk
    zarr.create_array(tmp_path / "a", data=image, chunks=(1, 512, 512))
    monkeypatch.setenv("GPURECON_CACHE_MB", "1")
    volume = read_volume(f"{server.url}/a")
    for z in (*range(6), 5, 0):
        assert volume.data[0, z].all()
    assert [server.requests.count(f"a/c/{z}/0/0") for z in (0, 5)] == [2, 1]


@pytest.mark.parametrize("fault", [429, 500, 503, "hang up", "cut off"])
def test_what_fails_in_passing_is_tried_again(server, url, fault):
    server.answer = lambda _, name: fault if server.requests.count(name) % 3 else None
    np.testing.assert_array_equal(read_volume(url).data[0], IMAGE)


@pytest.mark.parametrize("fault", [403, 503, "hang up", "cut off"])
def test_a_chunk_that_cannot_be_had_is_an_error(server, url, fault):
    volume = read_volume(url)
    server.answer = lambda _, name: fault if name == "a/0/1.1.1" else None
    with pytest.raises(LostInputError, match=f"{url}/0: (cannot be fetched|access is denied)"):
        volume.data[0]
    server.answer = lambda *_: None
    np.testing.assert_array_equal(volume.data[0], IMAGE)


@pytest.mark.parametrize("kind", KINDS)
def test_absent_chunks_are_blank_only_while_the_store_is_there(server, tmp_path, kind):
    image = IMAGE * (np.arange(24) < 16).astype("u2")
    path = write_store(tmp_path / "a", image, kind)
    for source in (path, f"{server.url}/a"):
        volume = read_volume(source)
        assert not volume.data[..., 16:].any()
        path.rename(tmp_path / "gone")
        volume.prefetch(np.s_[:, :, :])
        chunks._prefetch_queue().join()
        for _ in range(2):
            with pytest.raises(LostInputError, match="vanished"):
                volume.data[0]
        (tmp_path / "gone").rename(path)
        np.testing.assert_array_equal(volume.data[0], image)


def test_other_voxels_at_the_same_url_change_the_fingerprint(url, tmp_path):
    volume = read_volume(url)
    before = volume.fingerprint()
    assert read_volume(f"{url}?token=renewed").fingerprint() == before
    shutil.rmtree(tmp_path / "a")
    write_store(tmp_path / "a", IMAGE + 1, "zarr2")
    assert volume.fingerprint() != before


def test_secrets_reach_the_server_and_nothing_else(server, url, tmp_path, command, block):
    login = base64.b64encode(b"ann:s3cr@t").decode()

    def check(request, _):
        has_login = request.headers["Authorization"] == f"Basic {login}"
        return None if has_login and request.path.endswith("?sig=s3cr/et") else 401

    gpurecon.write_volume(tmp_path / "b.zarr", block[0][:16, :48, :48])
    server.answer, plain = check, f"{server.url}/b.zarr"
    secret = plain.replace("//", "//ann:s3cr%40t@") + "?sig=s3cr/et"
    status, *said = command("trace", secret, "--field", "ridge", "-o", tmp_path / "out/a.swc")
    assert status == 0
    assert gpurecon.read_swc(tmp_path / "out/a.swc").provenance["input"] == plain
    said += [file.read_text("latin-1") for file in (tmp_path / "out").iterdir()]

    for fault in (400, 401, 503, "hang up", "damaged"):
        server.answer = check
        volume = read_volume(secret)
        server.answer = lambda *_, fault=fault: None if fault == "damaged" else fault
        for chunk in (tmp_path / "b.zarr/0").rglob("0") if fault == "damaged" else ():
            chunk.is_file() and chunk.write_bytes(b"short")
        with pytest.raises(InputError, match=plain) as error:
            volume.data[0]
        said += [*traceback.format_exception(error.value), repr(volume), repr(volume.file)]
    for wrong in (secret.replace("http", "ftp"), "s3://ann:s3cr@b/a", "http://ann:s3cr/et@b/a"):
        status, *output = command("info", wrong)
        assert status == 2
        said += output
    for batch in (["cultures"], ["trace", "--each"], ["spines", "extract", "--each"]):
        status, *output = command(*batch, secret, "-o", tmp_path / "batch")
        assert status == 2
        assert "a batch takes no URL" in output[1]
        said += output
    assert not (tmp_path / "batch").exists()
    assert not [text for text in said if "s3cr" in text or login in text]


def test_a_wrong_url_is_one_line(server, tmp_path, refusal):
    assert "no Zarr, N5 or precomputed store" in refusal("info", f"{server.url}/a.tif")
    (tmp_path / "zarr.json").write_text("<html>")
    assert "zarr.json: is no JSON" in refusal("info", server.url)
    server.answer = lambda *_: 403
    for name in ("a.zarr", "a.n5"):
        assert "access is denied (HTTP 403)" in refusal("info", f"{server.url}/{name}")
    server.answer = lambda *_: "hang up"
    assert "cannot be fetched" in refusal("info", f"{server.url}/a.zarr")


def test_s3_with_a_key_and_anonymously(tmp_path, monkeypatch, capfd):
    import boto3
    from moto.server import ThreadedMotoServer

    image = IMAGE * (np.arange(24) < 8).astype("u2")
    path = write_store(tmp_path / "a", image, "zarr3")
    moto = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    moto.start()
    try:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{moto.get_host_and_port()[1]}")
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "testing")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "testing")
        client = boto3.client("s3", "us-east-1")
        for bucket, access in (("closed", "private"), ("open", "public-read")):
            client.create_bucket(Bucket=bucket)
            for file in filter(os.path.isfile, path.rglob("*")):
                key = file.relative_to(tmp_path).as_posix()
                client.put_object(Bucket=bucket, Key=key, Body=file.read_bytes(), ACL=access)
        volume = read_volume("s3://closed/a")
        assert volume.data.occupancy().indices.tolist() == [[z, y, 0] for z, y in np.ndindex(2, 3)]
        np.testing.assert_array_equal(volume.data[0], image)
        volume = read_volume("s3://closed/a")
        volume.data.occupancy()
        client.delete_object(Bucket="closed", Key="a/0/c/1/2/0")
        with pytest.raises(LostInputError, match="has lost its chunk c/1/2/0"):
            volume.data[0]

        for flag, key in (("1", "testing"), ("0", "")):  # on request, or for want of a key
            monkeypatch.setenv("GPURECON_ANONYMOUS", flag)
            monkeypatch.setenv("AWS_ACCESS_KEY_ID", key)
            np.testing.assert_array_equal(read_volume("s3://open/a").data[0], image)
            with pytest.raises(InputError, match="s3://closed/a: access is denied"):
                read_volume("s3://closed/a")
        assert "Credentials" not in capfd.readouterr().err

        (tmp_path / "none").write_text("[default]\naws_access_key_id=a\naws_secret_access_key=b\n")
        np.testing.assert_array_equal(read_volume("s3://closed/a").data[0, :4], image[:4])
    finally:
        moto.stop()


def test_gcs_with_a_token_and_anonymously(server, tmp_path):
    """TensorStore reads these variables once, so this needs a process of its own."""
    write_store(tmp_path / "bucket/a", IMAGE, "precomputed")
    shutil.copytree(tmp_path / "bucket", tmp_path / "storage/v1/b/bucket/o")  # of the JSON API
    logins = set()
    server.answer = lambda request, name: logins.add((name[:6], request.headers["Authorization"]))
    script = """
import os, gpurecon
for os.environ["GPURECON_ANONYMOUS"] in "10":
    print(gpurecon.read_volume("precomputed://gs://bucket/a").data.sum())
"""
    variables = {"TENSORSTORE_GCS_HTTP_URL": server.url, "GOOGLE_AUTH_TOKEN_FOR_TESTING": "abc"}
    variables["GCE_METADATA_ROOT"] = server.url.removeprefix("http://")
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.stdout.split() == [str(IMAGE.sum())] * 2, done.stderr
    assert logins == {("bucket", None), ("storag", "Bearer abc")}


@pytest.mark.parametrize("password", ["pa/ss", "123/abc", "/abc", "12?abc", "1#abc", "a@b/abc"])
@pytest.mark.parametrize("scheme", ["https://", "zarr://https://", "https:/"])
def test_a_password_that_is_not_encoded_is_in_no_text(scheme, password):
    """Only the text is parsed, and nothing is opened."""
    url = f"{scheme}me:{password}@host/x"
    assert urls.without_secrets(url) == f"{scheme}..."
    with pytest.raises(InputError, match="percent-encode") as error:
        urls.Server.split(url)
    assert password not in str(error.value)


def test_an_at_sign_in_a_path_is_no_password():
    assert str(urls.Server.split("zarr://https://host/a@b/x")[1]) == "/a@b/x"
