"""Gauge files as other codes write them, built site by site from the formats' descriptions.

Links are global arrays [t, z, y, x, mu, row, column]. Every function but `own_checksum` returns a file's bytes.
"""

import io
import itertools
import struct
import zlib

import h5py
import numpy as np

from support import twins


def _rotl(word, bits):
    return (word << bits | word >> (32 - bits)) & 0xFFFFFFFF


def _sums(words):
    sums = [0, 0]
    for i, word in enumerate(words):
        sums = [sums[0] ^ _rotl(word, i % 29), sums[1] ^ _rotl(word, i % 31)]
    return sums


def _words(payload, dtype):
    return struct.unpack(f"{dtype[0]}{len(payload) // 4}I", payload)


def link_trace(links):
    return np.einsum("...ii", links).real.mean() / 3


def own_checksum(links):
    total, mask = 0, 2**64 - 1
    for i, (word,) in enumerate(struct.iter_unpack("<Q", links.astype("<c16").tobytes())):
        z = word + i * 0x9E3779B97F4A7C15 & mask
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & mask
        z = (z ^ z >> 27) * 0x94D049BB133111EB & mask
        total += z ^ z >> 31
    return f"{total & mask:016x}"


def nersc(links, dtype=">c16", rows=3, line_end="\n", **changes):
    """`changes` replace entries of the header; None drops one."""
    payload = links[..., :rows, :].astype(dtype).tobytes()
    entries = {
        "DATATYPE": "4D_SU3_GAUGE" + "_3x3" * (rows == 3),
        **{f"DIMENSION_{n + 1}": extent for n, extent in enumerate(links.shape[3::-1])},
        "CHECKSUM": f"{sum(_words(payload, dtype)) % 2**32:x}",
        "LINK_TRACE": f"{link_trace(links):.10f}",
        "PLAQUETTE": f"{twins.plaquette(links):.10f}",
        "FLOATING_POINT": f"IEEE{4 * np.dtype(dtype).itemsize}{'BIG' if dtype[0] == '>' else 'LITTLE'}",
    } | changes
    lines = ["BEGIN_HEADER", *(f"{k} = {v}" for k, v in entries.items() if v is not None), "END_HEADER", ""]
    return line_end.join(lines).encode() + payload


def lime(records):
    return b"".join(
        struct.pack(">IHHQ128s", 0x456789AB, 1, 0x8000, len(data), kind.encode()) + data + bytes(-len(data) % 8)
        for kind, data in records
    )


def ildg_records(links, dtype=">c16", rows=3):
    x, y, z, t = links.shape[3::-1]
    stored = links[..., :rows, :].astype(dtype)
    suma, sumb = _sums(zlib.crc32(site.tobytes()) for site in stored.reshape(x * y * z * t, -1))
    xml = (
        '<?xml version="1.0"?>\n<ildgFormat xmlns="http://www.lqcd.org/ildg">\n <version>1.0</version>\n'
        f" <field> su3gauge </field>{'<rows>2</rows>' * (rows == 2)}<precision>{4 * stored.itemsize}</precision>\n"
        f" <lx>{x}</lx><ly>{y}</ly><lz>{z}</lz><lt>{t}</lt>\n</ildgFormat>\0"
    )
    return {
        "xlf-info": f"plaquette = {twins.plaquette(links):.6f}\n trajectory nr = 200\n mu = 0.006".encode(),
        "ildg-format": xml.encode(),
        "ildg-binary-data": stored.tobytes(),
        "ildg-data-lfn": b"lfn://somewhere/conf.200",
        "a-code-of-our-own": b"\xff\xfe not XML",
        "scidac-checksum": f"<scidacChecksum><suma>{suma:x}</suma><sumb>{sumb:x}</sumb></scidacChecksum>".encode(),
    }


def ildg(links, dtype=">c16", rows=3, changes=None):
    """`changes` replace records; None drops one."""
    records = ildg_records(links, dtype, rows) | (changes or {})
    return lime((kind, data) for kind, data in records.items() if data is not None)


def bare_ildg(links, dtype=">c16"):
    return lime([("ildg-binary-data", links.astype(dtype).tobytes())])


def scidac(links, dtype=">c8"):
    records, dims = ildg_records(links, dtype), " ".join(map(str, links.shape[3::-1]))
    precision = "F" if dtype == ">c8" else "D"
    return lime(
        [
            ("scidac-private-file-xml", f"<scidacFile><dims>{dims} </dims></scidacFile>\0".encode()),
            ("scidac-private-record-xml", f"<scidacRecord><precision>{precision}</precision></scidacRecord>".encode()),
            ("scidac-binary-data", records["ildg-binary-data"]),
            ("scidac-checksum", records["scidac-checksum"]),
        ]
    )


def milc(links, order="<", magic=20103, site_order=0, shape=None):
    payload = links.astype(f"{order}c8").tobytes()
    sums = _sums(_words(payload, order))
    return struct.pack(f"{order}5i64si2I", magic, *(shape or links.shape[3::-1]), b"today", site_order, *sums) + payload


def openqcd(links):
    nt, nz, ny, nx = links.shape[:4]
    matrices = []
    for t, x, y, z in itertools.product(range(nt), range(nx), range(ny), range(nz)):
        if (t + x + y + z) % 2:
            matrices += [links[t, z, y, x, 3], links[t - 1, z, y, x, 3], links[t, z, y, x, 0], links[t, z, y, x - 1, 0]]
            matrices += [links[t, z, y, x, 1], links[t, z, y - 1, x, 1], links[t, z, y, x, 2], links[t, z - 1, y, x, 2]]
    return struct.pack("<4id", nt, nx, ny, nz, 3 * twins.plaquette(links)) + np.array(matrices, "<c16").tobytes()


def hdf5(links, attributes=None, file_options=None, **options):
    """As a user makes it with h5py; `options` are those of `create_dataset`."""
    stream = io.BytesIO()
    with h5py.File(stream, "w", **(file_options or {})) as file:
        file.create_dataset("links", data=links, **options)
        file.attrs.update(attributes or {})
    return stream.getvalue()


def stamped_hdf5(links):
    stated = {"format_version": 1, "plaquette": twins.plaquette(links), "checksum": own_checksum(links)}
    return hdf5(links, stated | {"label": "text of variable length"})


# Name: the writer, the format, its precision, and the state of the checksum.
KINDS = {
    "nersc 3x3 64 big": (nersc, "nersc", 64, "ok"),
    "nersc 2x3 64 little": (lambda u: nersc(u, "<c16", 2), "nersc", 64, "ok"),
    "nersc 2x3 32 big": (lambda u: nersc(u, ">c8", 2), "nersc", 32, "ok"),
    "nersc bare IEEE32 big": (lambda u: nersc(u, ">c8", 2, FLOATING_POINT="IEEE32"), "nersc", 32, "ok"),
    "nersc bare IEEE32 little": (lambda u: nersc(u, "<c8", 3, FLOATING_POINT="IEEE32"), "nersc", 32, "ok"),
    "nersc bare IEEE64 little": (lambda u: nersc(u, "<c16", 2, FLOATING_POINT="IEEE64"), "nersc", 64, "ok"),
    "nersc of MILC": (
        lambda u: nersc(u, ">c8", 2, FLOATING_POINT=None, ENSEMBLE_ID="", INFO="a = b\nINFO = c\nnx = 9"),
        *("nersc", 32, "ok"),
    ),
    "nersc from Windows": (lambda u: nersc(u, line_end="\r\n"), "nersc", 64, "ok"),
    "nersc dummy checksum": (
        lambda u: nersc(u, DATATYPE="4D_SU3_GAUGE_3X3", CHECKSUM="ffffffff"),
        *("nersc", 64, "missing"),
    ),
    "nersc nothing stated": (
        lambda u: nersc(u, CHECKSUM=None, PLAQUETTE=None, LINK_TRACE=None),
        "nersc",
        64,
        "missing",
    ),
    "ildg 64": (ildg, "ildg", 64, "ok"),
    "ildg 32": (lambda u: ildg(u, ">c8"), "ildg", 32, "ok"),
    "ildg two rows": (lambda u: ildg(u, rows=2), "ildg", 64, "ok"),
    "ildg no name": (lambda u: ildg(u, changes={"ildg-data-lfn": None, "xlf-info": None}), "ildg", 64, "ok"),
    "ildg no checksum": (lambda u: ildg(u, changes={"scidac-checksum": None}), "ildg", 64, "missing"),
    "ildg bare 64": (bare_ildg, "ildg", 64, "missing"),
    "ildg bare 32": (lambda u: bare_ildg(u, ">c8"), "ildg", 32, "missing"),
    "scidac 32": (scidac, "scidac", 32, "ok"),
    "scidac 64": (lambda u: scidac(u, ">c16"), "scidac", 64, "ok"),
    "milc little": (milc, "milc", 32, "ok"),
    "milc big": (lambda u: milc(u, ">"), "milc", 32, "ok"),
    "openqcd": (openqcd, "openqcd", 64, "none"),
    "hdf5 plain": (hdf5, "hdf5", 64, "missing"),
    "hdf5 stamped": (stamped_hdf5, "hdf5", 64, "ok"),
    "hdf5 user block": (lambda u: hdf5(u, file_options={"userblock_size": 512}), "hdf5", 64, "missing"),
    "hdf5 big-endian": (lambda u: hdf5(u.astype(">c16"), {"checksum": "md5 of mine"}), "hdf5", 64, "missing"),
    "hdf5 compressed": (lambda u: hdf5(u, chunks=(1, 2, 2, 2, 4, 3, 3), compression="gzip"), "hdf5", 64, "missing"),
    "hdf5 single": (lambda u: hdf5(u.astype("c8"), chunks=True), "hdf5", 32, "missing"),
}
