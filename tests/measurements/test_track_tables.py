import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlwt
from films import film, minflux, off
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import EnsembleError, EnsembleWarning, limits
from ensemble.experiment.measured import measured_diffusion
from ensemble.experiment.tables import table as text_tables
from ensemble.experiment.tables.reader import read_tracks

TRUTH = film(1, tracks=6, points=8).set_axis(["particle", "frame", "x", "y", "time"], axis=1).round(5)
SHUFFLED = TRUTH.sample(frac=1, random_state=1)
PIXELS = SHUFFLED.assign(x=SHUFFLED.x * 10, y=SHUFFLED.y * 10).drop(columns="time")
UNITS = {"frame_time": "10 ms", "pixel": "0.1 um"}


def lines(pattern, table=SHUFFLED):
    return "".join(
        pattern.format(row=row, **spot) + "\n" for row, spot in enumerate(table.to_dict("records"))
    )


def session():
    spots = lines(
        '<Spot ID="{row}" FRAME="{frame}" POSITION_T="{time}" POSITION_X="{x}" POSITION_Y="{y}"/>', TRUTH
    )
    spots += "".join(
        f'<Spot ID="{900 + n}" FRAME="{n}" POSITION_T="{n / 100}" POSITION_X="1" POSITION_Y="{n}"/>'
        for n in range(3)
    )
    members = {**TRUTH.groupby("particle").indices, 77: [900, 901]}  # the last was filtered away
    tracks = "".join(
        f'<Track TRACK_ID="{track}">'
        + "".join(f'<Edge SPOT_SOURCE_ID="{a}" SPOT_TARGET_ID="{b}"/>' for a, b in pairwise(ids))
        + "</Track>"
        for track, ids in members.items()
    )
    shown = "".join(f'<TrackID TRACK_ID="{track}"/>' for track in range(6))
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<TrackMate><Model spatialunits="µm" timeunits="sec">'
        f"<AllSpots><SpotsInFrame>{spots}</SpotsInFrame></AllSpots><AllTracks>{tracks}</AllTracks>"
        f"<FilteredTracks>{shown}</FilteredTracks></Model></TrackMate>"
    )


TRACKMATE = (
    "LABEL,ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME,MEAN_INTENSITY_CH1\n"
    + "Label,Spot ID,Track ID,X,Y,Z,T,Frame,Mean ch1\n" * 2
    + ",,,(micron),(micron),(micron),(sec),,(counts)\n"
)
FILES = {
    "trackmate": (
        TRACKMATE + lines("ID{row},{row},{particle},{x},{y},0.0,{time},{frame},7") + "ID9,9,,1,1,0,0,0,7\n",
        {},
    ),
    "session": (session(), {}),
    "exported xml": (
        '<Tracks spaceUnits="micron" frameInterval="10.0" timeUnits="ms">'
        + "".join(
            "<particle>" + lines('<detection t="{frame}" x="{x}" y="{y}" z="0"/>', track) + "</particle>"
            for _, track in TRUTH.groupby("particle")
        )
        + "</Tracks>",
        {},
    ),
    "mosaic": (
        " ,Trajectory,Frame,x,y,z,m0\n" + lines("{row},{particle},{frame},{x},{y},0,2.6", PIXELS),
        UNITS,
    ),
    "trackpy": (PIXELS.astype(float).to_csv(sep="\t"), UNITS),
    "decimal commas": (
        "sep=;\r\nMy cell\r\n\r\n" + PIXELS.to_csv(sep=";", decimal=",", lineterminator="\r\n"),
        UNITS,
    ),
    "quoted commas": (PIXELS.to_csv(decimal=","), UNITS),
    "blanks": ("# track  t [s]  x [um]  y [um]\n" + lines("  {particle}   {time}  {x} {y}"), {}),
    "row names": ('"track" "frame" "x" "y"\n' + lines('"{row}" {particle} {frame} {x} {y}', PIXELS), UNITS),
    "suffixes": (
        "Track ID|time_ms|x|y|x_nm|y_nm\n"
        + lines("{particle}|{time}|0|0|{x}|{y}", SHUFFLED * [1, 1, 1000, 1000, 1000]),
        {},
    ),
    "clock": (PIXELS.assign(time="12:30:01").to_csv(), UNITS),
    "bare times": ("id,t,x,y\n" + lines("{particle},{frame}0,{x},{y}", PIXELS), UNITS),
    "trackpy's index": (PIXELS.set_index("frame", drop=False).to_csv(), UNITS),
    "palmtracer": (
        "Width\tHeight\tnb_Planes\tnb_Tracks\tPixel_Size(um)\tFrame_Duration(s)\n256\t256\t8\t6\t0.1\t0.01\n"
        "Track\tPlane\tCentroidX(px)\tCentroidY(px)\tCentroidZ(um)\tid\n"
        + lines("{particle}\t{frame}\t{x}\t{y}\t0\t{row}", PIXELS),
        {},
    ),
    "icy": (
        "<root><trackfile/><trackgroup>"
        + "".join(
            f'<track id="{77 - number}">'
            + lines('<detection t="{frame}" x="{x}" y="{y}" z="0" type="1"/>', track)
            + '<detection t="9" x="0" y="0" z="0" type="2"/></track>'
            for number, track in PIXELS.groupby("particle")
        )
        + "</trackgroup></root>",
        UNITS,
    ),
    "andi": ("traj_idx,frame,x,y\n" + lines("{particle}.0,{frame}.0,{x},{y}", PIXELS), UNITS),
    "pyminflux": (
        "tid,tim,x,y,efo\n" + lines("{particle},{time},{x},{y},7", SHUFFLED * [1, 1, 1000, 1000, 1]),
        {},
    ),
    "unit in a column": (
        "Position\n====\nPosition X,Position Y,Unit,Category,Time,TrackID,ID\n"
        + lines("{x},{y},micron,Spot,{frame},{particle},{row}"),
        {"frame_time": "10 ms"},
    ),
    "units above": (
        ",,micron,micron,s\ntrack,frame,x,y,t\n" + SHUFFLED.to_csv(header=False, index=False),
        {},
    ),
    "settings above": (
        "# pixel size: 100 nm\n# frame time = 10 ms\n" + PIXELS.to_csv().replace("x,y", "x (px),y (px)"),
        {},
    ),
    "filtered": (
        "TRACK_ID,FRAME,POSITION_X,POSITION_Y,TRACK_VISIBLE\n"
        + lines("{particle},{frame},{x},{y},1", PIXELS)
        + lines("9{particle},{frame},{y},{x},0\nø,{frame},{row},1,1", PIXELS),
        UNITS,
    ),
    "two lengths": (PIXELS.assign(y=PIXELS.y / 2).to_csv(), UNITS | {"pixel": ["0.1 um", "200 nm"]}),
    "rescaled": (
        PIXELS.to_csv().replace("x,y", "x (micron),y (micron)"),
        {"frame_time": "10 ms", "rescale": 0.1},
    ),
    "other units": (
        "# velocity unit: um/s\n# Wavelength unit: nm\n" + PIXELS.assign(precision_unit="nm").to_csv(),
        UNITS,
    ),
    "two sides above": (
        "pixel width: 0.1 um\npixel height: 0.2 um\ntime unit: ms\nframe interval: 10 ms\nt,id,x "
        "(px),y (px)\n" + lines("{frame},{particle},{x},{y}", PIXELS.assign(y=PIXELS.y / 2)),
        {},
    ),
    "a plane in z": ("id,plane,t (s),x (um),y (um)\n" + lines("{particle},1,{time},{x},{y}"), {}),
    "missing": (PIXELS.to_csv(index=False) + "-1,3,1,1\nNone,4,1,1\n2,40,NaN,NaN\n,,,\n\n", UNITS),
}


def read(text, encoding="utf-8", **units):
    Path("spots.txt").write_bytes(text.encode(encoding))
    return read_tracks("spots.txt", **units)


def assert_truth(tracks):
    assert list(tracks) == list(TRUTH)
    np.testing.assert_allclose(tracks.astype(float), TRUTH, atol=1e-9)


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_every_kind_gives_the_same_tracks(kind, encoding):
    text, units = FILES[kind]
    assert_truth(read(text.replace("micron", "µm"), encoding, **units))


def test_blocks_join_up(monkeypatch):
    monkeypatch.setattr(text_tables, "BLOCK_CELLS", 20)
    assert_truth(read(FILES["missing"][0], **UNITS))


def test_a_dataframe_is_left_as_it_was():
    given = PIXELS.set_index("frame", drop=False).astype({"x": str})
    before = given.copy()
    tracks = read_tracks(given, **UNITS)
    assert_truth(tracks)
    assert_truth(read_tracks(PIXELS.set_index(["particle", "frame"]), **UNITS))
    assert_truth(read_tracks(tracks))
    assert_truth(read_tracks(TRUTH.assign(time=pd.to_timedelta(TRUTH.time, "s")), pixel="1 um"))
    pd.testing.assert_frame_equal(given, before)


def test_tracks_keep_their_names():
    decimals = ["1.1", "1.10", "1.2", "1.20", "2.1", "3"]
    for names in [f"Track_{n}" for n in range(6)], [str(2**60 + n) for n in range(6)], decimals:
        tracks = read(PIXELS.assign(particle=np.array(names)[PIXELS.particle]).to_csv(), **UNITS)
        assert tracks.particle.tolist() == [names[n] for n in TRUTH.particle]


def test_rounded_times_give_frames():
    frames = np.r_[0:400, 403:900]
    table = pd.DataFrame({"track": 1, "t (s)": (frames * 0.00748).round(3), "x": 0.0, "y": 0.0})
    tracks = read_tracks(table, pixel="1 um")
    assert tracks.frame.tolist() == frames.tolist()
    assert tracks.attrs["frame_time"] == pytest.approx(0.00748, rel=1e-4)


@pytest.mark.parametrize("frame_time", [0.0125, 0.015])
def test_times_that_are_rounded_to_most_of_a_frame_are_no_gaps(frame_time):
    table = film(1, 1000, frame_time=frame_time, lost=0)
    table["t (s)"] = (table["t (s)"] + frame_time * table.particle).round(2)
    assert off(measured_diffusion(table.drop(columns="frame")), "projected_diffusion", 0.5) < 3.5
    with_gaps = film(1, 1000).round({"t (s)": 2})
    assert read_tracks(with_gaps.drop(columns="frame")).frame.equals(with_gaps.frame)


def test_a_movie_among_others_whose_times_are_frame_numbers():
    table = film(1, 100)
    mixed = table.assign(**{"t (s)": table["t (s)"].mask(table.particle > 95, table.frame)})
    with pytest.raises(EnsembleError, match=r"only frame numbers in some tracks; .*give the frame time"):
        read_tracks(mixed)
    pd.testing.assert_frame_equal(read_tracks(mixed, frame_time="10 ms"), read_tracks(table))


def test_tracks_of_several_units_can_be_joined():
    first, second = read(FILES["blanks"][0]), read(FILES["mosaic"][0], **UNITS)
    assert measured_diffusion(pd.concat([first, second.assign(particle=second.particle + 6)])).tracks == 12


def test_times_that_are_frame_numbers():
    text = TRACKMATE + lines("ID{row},{row},{particle},{x},{y},0.0,{frame}.0,{frame},7")
    with pytest.raises(EnsembleError, match=r"only frame numbers; .*give the frame time"):
        read(text)
    assert_truth(read(text, frame_time="10 ms"))
    slow = measured_diffusion(read(text, frame_time="1 s"))
    assert slow.frame_time == 1
    assert "only frame numbers" in slow.note.item()


def test_what_contradicts_the_file_is_pointed_out():
    with pytest.warns(EnsembleWarning, match="pixel: it is not used"):
        assert_truth(read(FILES["trackmate"][0], pixel="0.11 um"))
    with pytest.warns(EnsembleWarning, match="0.02 s overrides 0.01 s"):
        assert read(FILES["trackmate"][0], frame_time="20 ms").time.max() == 2 * TRUTH.time.max()


def test_a_spot_twice_in_a_frame():
    with pytest.warns(EnsembleWarning, match="2 rows repeat a spot"):
        assert_truth(read_tracks(pd.concat([PIXELS, PIXELS[:2]]), **UNITS))
    other = PIXELS.assign(x=PIXELS.x + 1)
    with pytest.warns(EnsembleWarning, match="track 3 has a spot twice in frame"):
        tracks = read_tracks(pd.concat([PIXELS, other[other.particle == 3][:1]]), **UNITS)
    assert set(tracks.particle) == {0, 1, 2, 4, 5}
    with pytest.raises(EnsembleError, match="add a column 'movie'"):
        read_tracks(pd.concat([PIXELS, other]).sample(frac=1, random_state=1), **UNITS)


PLAIN = "particle,frame,x,y\n1,0,1.5,2\n1,1,1.6,2\n"
MANY = PLAIN + "".join(f"2,{frame},1,1\n" for frame in range(300))


@pytest.mark.parametrize(
    ("text", "units", "message"),
    [
        (PLAIN, {"frame_time": "1 ms"}, "no unit of length.*--pixel"),
        (PLAIN, {"pixel": "1 um"}, "no times with a unit.*--frame-time"),
        (PLAIN, UNITS | {"pixel": 0.1}, "pixel: 0.1 needs a unit"),
        (PLAIN, UNITS | {"frame_time": "3 um"}, "frame_time: .* wrong dimension"),
        (FILES["trackmate"][0].replace("micron", "pixel"), {}, "in 'pixel'"),
        (PLAIN + "1,2,1,7,2,1\n", UNITS, "line 4 has more values"),
        (MANY + "1,2,1,7,2,1\n", UNITS, "line 304 has more values"),
        (MANY + "1,2,abc,2\n", UNITS, "line 304 has 'abc' for x"),
        (PLAIN + "1,2.5,1,2\n", UNITS, "2.5 is no number of a frame"),
        (PLAIN + "1,,1,2\n", UNITS, "track 1 has no frame"),
        (PLAIN + "1,2,inf,2\n", UNITS, "infinite"),
        (
            minflux(1, 2).rename(columns={"t (s)": "t"}).to_csv(),
            {"frame_time": "0.1 ms"},
            r"uneven, and state no unit.*'t \(s\)'",
        ),
        (PLAIN, UNITS | {"rescale": 0}, "rescale: "),
        (FILES["trackmate"][0].replace("micron", "inch"), {}, "dpi tag.*camera's pixel by the dpi"),
        ("track,frame,x,y,unit\n1,0,1,1,um\n1,1,1,1,nm\n", UNITS, "names several units"),
        ("MATLAB 7.3 MAT-file\0", UNITS, "a MATLAB file; export a CSV.*writetable"),
        ("frame,x,y\n0,1,1\n", UNITS, "link the spots"),
        ("id,frame,x,y\n1,0,1,1\n2,1,1,1\n", UNITS, "no track has two spots"),
        ("particle,frame,x,x,y\n1,0,1,2,1\n", UNITS, "two columns are called 'x'"),
        ("particle,frame,x,y\n", UNITS, "no spots"),
        ("", UNITS, "is empty"),
        ("1,2,3,4\n", UNITS, "no column for"),
        ("PK\3\4\0\0binary" * 3, UNITS, "no workbook of Excel"),
        ("\1\2\0\0\3binary" * 3, UNITS, "not text"),
        ("particle,frame,x,y,time,membrane,kappa\n1,0,1,1,0,0,2\n2,0,1,1,0,1,5\n", {}, "sweep over kappa"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><Tracks>&b;</Tracks>', UNITS, "declares entities"),
        ('<!DOCTYPE a [<!ENTITY b SYSTEM "spots.txt">]><Tracks>&b;</Tracks>', UNITS, "declares entities"),
        (session()[:-40], {}, "damaged"),
        ("<svg></svg>", {}, "no spots of TrackMate"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "",
)
def test_refusals(text, units, message):
    with pytest.raises(EnsembleError, match=message):
        read(text, **units)


@pytest.mark.parametrize("kind", ["mosaic", "session"])
@pytest.mark.parametrize("limit", ["TRACK_ROWS", "TRACK_FILE_BYTES"])
def test_limits(monkeypatch, kind, limit):
    monkeypatch.setattr(limits, limit, 20)
    with pytest.raises(EnsembleError, match="the limit of"):
        read(FILES[kind][0], **FILES[kind][1])


def test_another_trackers_hdf5_is_named():
    TRUTH.to_xarray().to_netcdf("tracks.h5", group="tracks")
    with pytest.raises(EnsembleError, match="an HDF5 file; export a CSV"):
        read_tracks("tracks.h5")


def test_a_session_whose_tracks_split_or_merge_is_cut_at_the_forks():
    """Track 0 is 0-1-2, which forks into 3-4 and 5-6, and those merge in 7-8."""
    frames = [0, 1, 2, 3, 4, 3, 4, 5, 6]
    links = [(0, 1), (1, 2), (2, 3), (3, 4), (2, 5), (6, 5), (4, 7), (6, 7), (7, 8)]
    spots = (
        f'<Spot ID="{n}" FRAME="{frame}" POSITION_X="{n}" POSITION_Y="0"/>' for n, frame in enumerate(frames)
    )
    edges = (f'<Edge SPOT_SOURCE_ID="{a}" SPOT_TARGET_ID="{b}"/>' for a, b in links)
    text = f'<Model spatialunits="um">{"".join(spots)}<Track TRACK_ID="0">{"".join(edges)}</Track></Model>'
    tracks = read(text, frame_time="10 ms")
    assert tracks.groupby("particle").x.agg(list).tolist() == [[0, 1, 2], [3, 4], [5, 6], [7, 8]]
    assert "unbranched pieces" in tracks.attrs["notes"][0]


def workbook(path, **sheets):
    if path.endswith("xlsx"):
        with pd.ExcelWriter(path) as book:
            for name, table in sheets.items():
                table.to_excel(book, sheet_name=name, index=False)
        return path
    book = xlwt.Workbook()
    for name, table in sheets.items():
        sheet = book.add_sheet(name)
        for row, cells in enumerate([list(table), *table.to_numpy(object).tolist()]):
            for column, cell in enumerate(cells):
                sheet.write(row, column, cell)
    book.save(path)
    return path


@pytest.mark.parametrize("path", ["spots.xlsx", "spots.xls"])
def test_workbooks(path, monkeypatch):
    summary = pd.DataFrame({"track": range(300), "speed": 1.5})
    assert_truth(read_tracks(workbook(path, summary=summary, spots=PIXELS), **UNITS))
    means, moved = PIXELS.groupby("particle", as_index=False).mean(), PIXELS.assign(x=PIXELS.x + 1)
    assert_truth(read_tracks(workbook(path, spots=PIXELS, means=means), **UNITS))
    copied = read_tracks(workbook(path, spots=PIXELS, filtered=PIXELS[PIXELS.particle > 2]), **UNITS)
    assert_truth(copied.drop(columns="sheet"))
    both = read_tracks(workbook(path, first=PIXELS, second=moved), **UNITS)
    assert both.groupby("sheet").particle.nunique().to_dict() == {"first": 6, "second": 6}
    assert both.particle.nunique() == 12
    with pytest.raises(EnsembleError, match="no column for"):
        read_tracks(workbook(path, summary=summary), **UNITS)
    with pytest.raises(EnsembleError, match=r"sheet 'spots': line \d+ has 'far' for x"):
        read_tracks(
            workbook(path, spots=PIXELS.assign(x=PIXELS.x.astype(object).mask(PIXELS.frame == 7, "far"))),
            **UNITS,
        )
    monkeypatch.setattr(limits, "TRACK_ROWS", len(PIXELS) + 1)
    with pytest.raises(EnsembleError, match="the limit of"):
        read_tracks(workbook(path, first=PIXELS, second=PIXELS), **UNITS)


def test_a_workbook_is_limited_by_what_it_unpacks_to(monkeypatch):
    path = workbook("spots.xlsx", spots=PIXELS)
    monkeypatch.setattr(limits, "TRACK_FILE_BYTES", Path(path).stat().st_size + 1)
    with pytest.raises(EnsembleError, match="unpacks to more than the limit"):
        read_tracks(path, **UNITS)


PIECES = [
    b"",
    b",",
    b";",
    b"\t",
    b" ",
    b"\n",
    b"\r",
    b'"',
    b"\0",
    b"\xff",
    b"-",
    b"e308",
    b"9" * 25,
    b"<",
    b"nan",
]


@settings(max_examples=120)
@given(
    kind=st.sampled_from(list(FILES)),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 7, 10**6]), st.sampled_from(PIECES)),
        min_size=1,
        max_size=3,
    ),
)
def test_a_garbled_table_gives_a_result_or_one_line(tmp_path_factory, kind, edits):
    data, path = FILES[kind][0].encode(), tmp_path_factory.getbasetemp() / "garbled.csv"
    for share, removed, piece in edits:
        at = int(share**2 * len(data))
        data = data[:at] + piece + data[at + removed :]
    path.write_bytes(data)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", EnsembleWarning)
        try:
            outcome = measured_diffusion(read_tracks(path, **FILES[kind][1])).projected_diffusion.item()
        except EnsembleError as error:
            outcome = str(error)
    assert "\n" not in outcome if isinstance(outcome, str) else np.isfinite(outcome)
