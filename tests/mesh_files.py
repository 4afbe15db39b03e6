"""Mesh files of every kind, written from vertices and faces."""

import base64
import lzma
import zlib
from pathlib import Path

import numpy as np

USUAL = "mesh.obj", "mesh.off", "text.ply", "binary.ply", "text.stl", "binary.stl", "binary.vtk", "zlib.vtp"


def rows(pattern, values):
    return "".join(pattern % tuple(row) for row in np.asarray(values).tolist())


def counted(faces):
    return "".join(f"{len(face)} {' '.join(map(str, face))}\n" for face in faces)


def obj(vertices, faces):
    lines = (f"f {' '.join(f'{corner + 1}//1' for corner in face)}\n" for face in faces)
    return (
        "# a mesh\nmtllib none.mtl\n"
        + rows("v %.9g %.9g %.9g\n", vertices)
        + "vn 0 0 1\ng all\n"
        + "".join(lines)
    )


def backward_obj(vertices, faces):
    """Each face follows its own vertices, which have colours, and counts back to them."""
    return "".join(
        rows("v %.9g %.9g %.9g 1 0 0\r\n", vertices[face])
        + f"f \\\r\n{' '.join(map(str, range(-len(face), 0)))}\r\n"
        for face in faces
    )


def off(vertices, faces):
    coloured = counted(faces).replace("\n", " 255 0 0\n")
    return (
        f"OFF\n# a mesh\n{len(vertices)} {len(faces)} 0\n\n" + rows("%.9g %.9g %.9g\n", vertices) + coloured
    )


def ply(vertices, faces, form):
    header = f"ply\nformat {form} 1.0\ncomment a mesh\nelement vertex {len(vertices)}\n"
    header += "".join(f"property float {name}\n" for name in ("x", "y", "z", "quality"))
    header += f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    values, order = np.column_stack([vertices, vertices[:, 0]]), ">" if "big" in form else "<"
    if form == "ascii":
        return header + rows("%.9g %.9g %.9g %.3g\n", values) + counted(faces)
    lists = (bytes([len(face)]) + np.array(face, f"{order}i4").tobytes() for face in faces)
    return header.encode() + values.astype(f"{order}f4").tobytes() + b"".join(lists)


def text_stl(vertices, faces):
    facet = (
        " facet normal 0 0 0\n  outer loop\n" + "   vertex %.8e %.8e %.8e\n" * 3 + "  endloop\n endfacet\n"
    )
    return "solid mesh\n" + rows(facet, vertices[faces].reshape(-1, 9)) + "endsolid mesh\n"


def binary_stl(vertices, faces):
    facets = np.zeros(len(faces), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
    facets["corners"] = vertices[faces]
    return (
        b"solid, as some programs begin it".ljust(80)
        + np.array(len(faces), "<u4").tobytes()
        + facets.tobytes()
    )


def vtk(vertices, faces, form, version="4.2"):
    def array(values, kind):
        values = np.ravel(values).astype(kind)
        return (" ".join(map(str, values)).encode() if form == "ASCII" else values.tobytes()) + b"\n"

    sizes, corners = np.array([len(face) for face in faces]), np.concatenate(faces)
    parts = [
        f"# vtk DataFile Version {version}\na mesh\n{form}\nDATASET POLYDATA\n".encode(),
        b"POINTS %d float\n" % len(vertices),
    ]
    parts += [array(vertices, ">f4"), b"METADATA\nINFORMATION 0\n\n"]
    if version == "5.1":
        parts += [b"POLYGONS %d %d\nOFFSETS vtktypeint64\n" % (len(faces) + 1, len(corners))]
        parts += [
            array(np.r_[0, sizes.cumsum()], ">i8"),
            b"CONNECTIVITY vtktypeint64\n",
            array(corners, ">i8"),
        ]
    else:
        packed = np.insert(corners, sizes.cumsum() - sizes, sizes)
        parts += [b"POLYGONS %d %d\n" % (len(faces), len(packed)), array(packed, ">i4")]
    return b"".join(
        [*parts, b"POINT_DATA %d\nNORMALS normals float\n" % len(vertices), array(vertices, ">f4")]
    )


def vtp(vertices, faces, form, compressor=None):
    appended = []

    def array(name, values, kind):
        data = np.asarray(values, kind.lower()).tobytes()
        header = [len(data)]
        if compressor:
            blocks = [
                compressor.compress(data[start : start + 2**15]) for start in range(0, len(data), 2**15)
            ]
            header, data = [len(blocks), 2**15, len(data) % 2**15, *map(len, blocks)], b"".join(blocks)
        header, opening = np.array(header, "<u8").tobytes(), f'<DataArray type="{kind}" Name="{name}"'
        encoded = base64.b64encode(header) + base64.b64encode(data)
        if form in ("ascii", "binary"):
            text = encoded.decode() if form == "binary" else " ".join(map(str, np.ravel(values)))
            return f'{opening} format="{form}">\n{text}\n</DataArray>'
        offset = sum(map(len, appended))
        appended.append(header + data if form == "raw" else encoded)
        return f'{opening} format="appended" offset="{offset}"/>'

    packing = {zlib: ' compressor="vtkZLibDataCompressor"', lzma: ' compressor="vtkLZMADataCompressor"'}.get(
        compressor, ""
    )
    text = f'<?xml version="1.0"?>\n<VTKFile type="PolyData" header_type="UInt64"{packing}><PolyData>'
    text += f'<Piece NumberOfPoints="{len(vertices)}" NumberOfPolys="{len(faces)}">'
    text += f"<Points>{array('Points', vertices, 'Float32')}</Points><Polys>"
    text += array("connectivity", np.concatenate(faces), "Int64")
    text += (
        array("offsets", np.cumsum([len(face) for face in faces]), "Int64") + "</Polys></Piece></PolyData>"
    )
    tail = b'<AppendedData encoding="%s">\n_%s\n</AppendedData>' % (form.encode(), b"".join(appended))
    return text.encode() + (tail if appended else b"") + b"</VTKFile>\n"


WRITERS = {
    "mesh.obj": obj,
    "backward.obj": backward_obj,
    "mesh.off": off,
    "wide.off": lambda *mesh: off(*mesh).encode("utf-16"),
    "text.ply": lambda *mesh: ply(*mesh, "ascii"),
    "binary.ply": lambda *mesh: ply(*mesh, "binary_little_endian"),
    "big.ply": lambda *mesh: ply(*mesh, "binary_big_endian"),
    "text.stl": text_stl,
    "binary.stl": binary_stl,
    "text.vtk": lambda *mesh: vtk(*mesh, "ASCII"),
    "binary.vtk": lambda *mesh: vtk(*mesh, "BINARY"),
    "text5.vtk": lambda *mesh: vtk(*mesh, "ASCII", "5.1"),
    "binary5.vtk": lambda *mesh: vtk(*mesh, "BINARY", "5.1"),
    "text.vtp": lambda *mesh: vtp(*mesh, "ascii"),
    "inline.vtp": lambda *mesh: vtp(*mesh, "binary"),
    "raw.vtp": lambda *mesh: vtp(*mesh, "raw", lzma),
    "zlib.vtp": lambda *mesh: vtp(*mesh, "base64", zlib),
}


def write(path, vertices, faces):
    content = WRITERS[Path(path).name](vertices, faces.tolist() if hasattr(faces, "tolist") else faces)
    Path(path).write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)
