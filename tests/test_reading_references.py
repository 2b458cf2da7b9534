"""References as people have them. Every spelling must give the very same numbers."""

import gzip
import zipfile
import zlib

import arviz
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import jeffreys as jf
from jeffreys._tables import limits
from jeffreys._tables.samples import read_samples
from jeffreys.explore._given import fingerprint

NAMES, UNNAMED = ("slope[0]", "slope[1]", "écart"), ("x0", "x1", "x2")
POINTS = np.random.default_rng(0).normal(size=(120, 3)) * [1, 2000, 1e-7]
CHAINS = POINTS.reshape(3, 40, 3)
A, B, C = POINTS.T
FRAME = pd.DataFrame({"note": "a, b", "écart": C, "slope[1]": B, "lp": -A, "slope[0]": A})
VARIABLES = {"écart": CHAINS[..., 2], "slope": CHAINS[..., :2], "other": CHAINS}
DATASET = xr.Dataset(
    {key: (("chain", "draw", f"{key}_dim")[: x.ndim], x) for key, x in VARIABLES.items()}
)


def assert_reads(source, names=NAMES, expected=POINTS):
    assert torch.equal(read_samples(source, names)[1], torch.tensor(expected))


def table(template, points=POINTS):
    rows = enumerate(points.tolist())
    return "".join(template.format(k=k, a=a, b=b, c=c) + "\n" for k, (a, b, c) in rows)


def stan(points, warmup=""):
    return (
        "# model = line\n# method = sample (Default)\nlp__,accept_stat__,slope.1,slope.2,écart\n"
        f"{warmup}# Adaptation terminated\n# Diagonal elements of inverse mass matrix:\n# 1, 2, 3\n"
        + table("-7.5,0.9,{a},{b},{c}", points)
        + "# \n#  Elapsed Time: 0.01 seconds (Warm-up)\n"
    )


def arviz_result():
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=VARIABLES)
    return arviz.from_dict({"posterior": VARIABLES})


@pytest.fixture
def written(tmp_path):
    def write(contents, encoding="utf-8", name="draws.csv"):
        file = tmp_path / name
        file.write_bytes(contents.encode(encoding) if isinstance(contents, str) else contents)
        return file

    return write


IN_MEMORY = {
    "chains": CHAINS,
    "emcee": CHAINS.transpose(1, 0, 2),
    "listed chains": list(CHAINS),
    "unequal chains": [POINTS[:20], POINTS[20:]],
    "frame": FRAME,
    "numbered frame": pd.DataFrame(POINTS),
    "frames": [FRAME[:50], FRAME[50:]],
    "frame by t": {1: FRAME},
    "records": FRAME.to_records(),
    "columns": {"Écart": C.tolist(), "slope.2": B, "slope.1": torch.tensor(A), "seed": 3},
    "vector": {"écart": C, "slope": POINTS[:, :2]},
    "variables in chains": VARIABLES,
    "arviz": arviz_result(),
    "tree": xr.DataTree.from_dict({"posterior": DATASET, "prior": 2 * DATASET}),
    "dataset": DATASET.transpose("slope_dim", "draw", ...),
    "stacked": DATASET.stack(sample=("chain", "draw")),
    "labelled array": xr.DataArray(
        CHAINS[..., ::-1], dims=("chain", "draw", "name"), coords={"name": list(NAMES[::-1])}
    ),
}
PLAIN = "slope[0],slope[1],écart\n" + table("{a},{b},{c}")
GERMAN = table("{c};{a};{b}").replace(".", ",")
TEXTS = {
    "plain": PLAIN,
    "pandas": FRAME.to_csv(),
    "pandas, bare": pd.DataFrame(POINTS).to_csv(),
    "pandas, bare, no index": pd.DataFrame(POINTS).to_csv(index=False),
    "stan": stan(POINTS),
    "stan with warm-up": stan(POINTS, "-99,0.1,5,5,5\n"),
    "stan, joined": stan(POINTS[:60]) + stan(POINTS[60:], "-99,0.1,5,5,5\n"),
    "from 1": "slope[2],slope[1],écart\n" + table("{b},{a},{c}"),
    "savetxt": table("{a:.18e} {b:.18e} {c:.18e}"),
    "savetxt header": "# écart slope[0] slope[1] lnp\n" + table("{c},{a},{b},-1.5"),
    "comment": "# made by my own sampler\n" + table("{k}\t{a}\t{b}\t{c}"),
    "plumed": "#! FIELDS time écart slope.1 slope.2 m.bias\n#! SET min_phi -pi\n"
    + table(" {k}.000 {c:25} {a:25} {b:25} 0.0"),
    "r": '"écart" "slope.1." "slope.2."\n' + table('"{k}" {c} {a} {b}'),
    "fortran": table("{a:.17E} {b:.17E} {c:.17E}").replace("E", "D"),
    "spreadsheet": f"sep=;\nRun 3;;\n;;\n ÉCART ;Slope[0];Slope[1]\nm;s;s\n{GERMAN};;\n\nThe end\n",
    "quoted commas": "écart,slope[0],slope[1]\n"
    + table('"{c}"|"{a}"|"{b}"').translate({46: 44, 124: 44}),
    "thousands": "slope[0],slope[1],écart\n" + table('{a},"{b:,}",{c}'),
    "typeset minus": PLAIN.replace("-", "\uff0d"),
    "blank rows": PLAIN.replace("\n", ",\r\n,,\r\n"),
    "a note on two lines": PLAIN.replace("écart\n", "écart,note\n")[:-1] + ',"odd\nrow"\n',
}


@pytest.mark.parametrize("kind", IN_MEMORY)
def test_objects(kind):
    assert_reads(IN_MEMORY[kind])


@pytest.mark.parametrize("kind", TEXTS)
def test_texts(kind, written):
    assert_reads(written(TEXTS[kind]))


def test_a_byte_order_mark_changes_nothing(written):
    assert_reads(written(TEXTS["spreadsheet"], "utf-8-sig"))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_another_encoding_is_told_what_to_do(encoding, written):
    with pytest.raises(ValueError, match=r'nor text in UTF-8\. Save a spreadsheet as "CSV UTF-8"'):
        read_samples(written(TEXTS["spreadsheet"], encoding), NAMES)


WEIGHTS = np.tile([0, 2, 1], 40)
WEIGHTED = np.column_stack([WEIGHTS / 7, -A, POINTS])


@pytest.mark.parametrize("names", [NAMES, UNNAMED])
def test_a_column_of_weights_is_used(names, tmp_path):
    labels, expected = ["Weight", "minuslogpost", *NAMES], POINTS.repeat(WEIGHTS, 0)
    np.savetxt(tmp_path / "chain.txt", WEIGHTED, header=" ".join(labels), encoding="utf-8")
    frame = pd.DataFrame(WEIGHTED, columns=labels)
    for source in (tmp_path / "chain.txt", frame, frame.to_dict("list")):
        assert_reads(source, names, expected)


def test_a_quantity_that_is_called_weight_weighs_nothing():
    assert_reads(FRAME.assign(weight=A))
    for names in (("height", "weight", "age"), UNNAMED):
        frame = pd.DataFrame(abs(POINTS), columns=["height", "weight", "age"])
        assert_reads(frame, names, abs(POINTS))


def test_other_files(written, tmp_path):
    np.save(tmp_path / "chains.npy", CHAINS)
    np.savez(tmp_path / "named.npz", **VARIABLES)
    np.savez(tmp_path / "rungs.npz", points=[2 * POINTS, POINTS], ladder=[0.5, 1])
    for name in ("chains.npy", "named.npz", "rungs.npz"):
        assert_reads(tmp_path / name)
    assert list(read_samples(tmp_path / "rungs.npz", NAMES)) == [0.5, 1]
    assert_reads(written(gzip.compress(PLAIN.encode())))
    assert_reads([str(written(stan(x), name=f"{k}.csv")) for k, x in enumerate(CHAINS)])


def test_a_potential_with_no_names_takes_the_columns_in_order(written):
    frame = pd.DataFrame(POINTS, columns=["u", "b", "a"])
    shifted = {"x3": C, "x1": A, "x2": B}
    for source in (frame, shifted, DATASET[["other"]], written(stan(POINTS))):
        assert_reads(source, UNNAMED)
    with pytest.raises(ValueError, match="give the potential `names`"):
        read_samples(DATASET[["écart", "slope"]], UNNAMED)


def test_one_coordinate(written):
    for text in ("a\n" + table("{a}").replace(".", ","), table("{a}"), "b,a\n" + table("{b},{a}")):
        assert_reads(written(text), ["a"], POINTS[:, :1])


def test_names_that_differ_only_in_case_and_labelled_or_flattened_elements():
    assert_reads({"A": B, "b": C, "a": A}, ["a", "A", "B"])
    labelled = DATASET.assign_coords(other_dim=["p", "q", "r"])
    assert_reads(labelled, ["other[r]", "other[p]"], POINTS[:, [2, 0]])
    matrix = {"w.1.1": A, "w.2.1": C, "w.1.2": B, "w.2.2": A}
    assert_reads(matrix, [f"w[{k}]" for k in range(4)], POINTS[:, [0, 1, 2, 0]])


def test_other_names_are_never_taken_in_silence(written):
    for source in (
        pd.DataFrame(POINTS, columns=list("uvw")),
        written("# u v w\n" + TEXTS["savetxt"]),
    ):
        with pytest.warns(jf.SamplingWarning, match=r"\['u', 'v', 'w'\].*taken in that order"):
            assert_reads(source)


def with_line(line):
    lines = PLAIN.splitlines()
    return "\n".join([*lines[:8], line, *lines[8:]])


BAD_TEXTS = {
    r"columns \['u', 'v', 'w'\], but the potential has \['slope": "u,v,w\n" + table("{a},{b},{c}"),
    r"nothing matches \['slope\[0\]', 'slope\[1\]'\]": "slope[1],écart\n" + table("{a},{c}"),
    "several columns that could be 'écart'": "slope.1,slope.2,ÉCART,Écart\n"
    + table("{a},{b},{c},1"),
    "4 columns of samples and no header": table("{a} {b} {c} {a}"),
    "names in another order": "# écart (m) slope[0] slope[1]\n" + table("{c} {a} {b}"),
    "NaN in row 7: line 9 has 'nan'": with_line("1,nan,1"),
    "line 9 has '#N/A'": with_line("#N/A,1,1"),
    "NaN in row 0: line 1 has ''": "0.5,,0.5\n" + table("{a},{b},{c}"),
    "line 1 has 'n/a'": "n/a,0.5,0.5\n" + table("{a},{b},{c}"),
    "line 9 .* has 4 cells": with_line("1,5,2,1"),
    "line 122 .* has 2 cells": PLAIN + "0.5,0.",
    "decimals or thousands": with_line('"1,234",1,1'),
    "changes the FIELDS": TEXTS["plumed"] + TEXTS["plumed"].replace("time écart", "écart height"),
    "nor a table of numbers": "",
    "nor text": b"\x89HDF\r\n\x1a\n\0\0\0\0",
    "cut short": gzip.compress(PLAIN.encode())[:100],
}


@pytest.mark.parametrize("message", BAD_TEXTS)
def test_bad_files_are_named(message, written):
    with pytest.raises(ValueError, match=message):
        read_samples(written(BAD_TEXTS[message]), NAMES)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ones((4, 3, 50)), r"\(chains, draws, 3\).*got \(4, 3, 50\)"),
        ({"écart": C[:50], "slope": POINTS[:, :2]}, "different shapes"),
        (FRAME[["écart", "lp", "note"]], "nothing matches"),
        (FRAME.assign(écart=np.where(np.arange(120) == 9, np.nan, C)), "NaN in row 9"),
        (xr.DataTree.from_dict({"prior": DATASET}), "no posterior"),
        (np.broadcast_to(0.0, (10**12, 3)), "limit is 250,000,000"),
    ],
)
def test_bad_objects_are_named(source, message):
    with pytest.raises(ValueError, match=message):
        read_samples(source, NAMES)


def test_a_workbook_is_pointed_to_csv(tmp_path):
    with zipfile.ZipFile(tmp_path / "draws.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(ValueError, match='Save a spreadsheet as "CSV'):
        read_samples(tmp_path / "draws.xlsx", NAMES)


def test_too_much_text_is_refused(written, monkeypatch):
    monkeypatch.setattr(limits, "MOST_TEXT", 10_000)
    for source in (2 * [written(PLAIN)], written(gzip.compress(2 * PLAIN.encode()), name="a.gz")):
        with pytest.raises(ValueError, match=r"limit of 0\.01 MB"):
            read_samples(source, NAMES)


def test_checkpoints_know_an_array_by_its_bytes():
    assert fingerprint(read_samples(POINTS, NAMES)) == {1: f"{zlib.crc32(POINTS.tobytes()):08x}"}


LETTERS = "a", "b", "c"
AWKWARD = {
    "joined in another order": "a,b,c\n"
    + table("{a},{b},{c}", POINTS[:60])
    + "c,a,b\n"
    + table("{c},{a},{b}", POINTS[60:]),
    "a count of rows and columns": "120 3\n" + table("{a} {b} {c}"),
    "a count above a header": "120\na b c\n" + table("{a} {b} {c}"),
    "xvg": '# gmx\n@    title "T"\n@TYPE xy\n@ s0 legend "b"\n@ s1 legend "a"\n@ s2 legend "c"\n'
    + table("{k}.5 {b} {a} {c}"),
    "remarks": "a b c\n" + table("{a} {b} {c}  # step {k}"),
    "remarks after commas": table("{a},{b},{c} # step {k}"),
    "units": "c (kJ/mol),a (nm),b [ps]\n" + table("{c},{a},{b}"),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_files_read_as_clean_ones(name, tmp_path):
    (file := tmp_path / "table").write_text(AWKWARD[name])
    assert_reads(file, LETTERS)


def test_totals_are_left_out_with_a_word(tmp_path):
    text = "run,a,b,c\n" + table("{k},{a},{b},{c}") + "Mean,1,2,3\nSD,1,2,3\n"
    (file := tmp_path / "table").write_text(text)
    with pytest.warns(jf.SamplingWarning, match="from line 122"):
        assert_reads(file, LETTERS)


def test_a_time_with_no_header_is_not_taken_for_a_coordinate(tmp_path):
    (file := tmp_path / "table").write_text(table("{k}.5 {a}"))
    with pytest.raises(ValueError, match="may be a time"):
        read_samples(file, ("a", "b"))
