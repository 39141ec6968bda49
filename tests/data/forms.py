"""The ways in which people save a table. Each form takes a DataFrame and a folder, and returns the path it wrote."""

import bz2
import csv
import gzip
import lzma
import zipfile

import pandas as pd
import pyarrow as pa
import pyreadstat


def write(folder, content, name="data.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def as_csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def _text(edit=str, name="data.csv", **options):
    return lambda frame, folder: write(folder, edit(as_csv(frame, **options)), name)


def _cells(change, **options):
    return lambda frame, folder: _text(**options)(frame.apply(change), folder)


def _by(writer, name):
    def save(frame, folder):
        writer(frame, folder / name)
        return folder / name

    return save


def _zipped(form):
    def save(frame, folder):
        inner = form(frame, folder)
        with zipfile.ZipFile(folder / "data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(inner, inner.name)
            archive.writestr(f"__MACOSX/._{inner.name}", "resource fork")
        return folder / "data.zip"

    return save


def _truth(false, true):
    return lambda column: column.map({0: false, 1: true}) if set(column.dropna()) == {0, 1} else column


def _grouped(thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    return lambda column: (
        column.map(lambda value: f"{value:,}".translate(marks), na_action="ignore")
        if column.dtype.kind == "f"
        else column
    )


def _empty_rows(filler):
    def edit(text):
        header, *rows = text.splitlines()
        empty = filler * header.count(",")
        return "\n".join([empty, header, empty, *rows[:3], empty, empty, *rows[3:], empty, ""])

    return edit


def _padded_title(text):
    commas = "," * text.partition("\n")[0].count(",")
    return f"Household survey{commas}\nWave,2{commas[1:]}\n{commas}\n{text}"


def _workbook(frame, path):
    with pd.ExcelWriter(path) as book:
        frame.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1, na_rep="#N/A")
        book.sheets["Data"]["A1"] = "Household survey, 2021"


def _labelled(writer):
    def save(frame, path):
        binary = [name for name, column in frame.items() if set(column.dropna()) == {0, 1}]
        writer(frame, str(path), variable_value_labels={name: {0: "Control", 1: "Treated"} for name in binary})

    return save


def _in_parts(form, suffix):
    def save(frame, folder):
        (folder / "parts").mkdir()
        step = len(frame) // 3 + 1
        for number in range(3):
            part = frame[number * step : (number + 1) * step]
            form(part.iloc[:, :: (-1) ** number], folder).rename(folder / "parts" / f"{number}{suffix}")
        write(folder, "", "parts/_SUCCESS")
        return folder / "parts"

    return save


_parquet = _by(pd.DataFrame.to_parquet, "data.parquet")
_stata = _by(lambda frame, path: frame.to_stata(path, write_index=False, version=118), "data.dta")

FORMS = {
    "csv": _text(),
    "tsv": _text(name="data.tsv", sep="\t"),
    "tabs named csv": _text(sep="\t"),
    "bars": _text(name="data.txt", sep="|"),
    "spaces": _text(name="data.txt", sep=" ", na_rep="NA"),
    "upper-case extension": _text(name="DATA.CSV"),
    "no extension": _text(name="data"),
    "gzip": _text(lambda text: gzip.compress(text.encode()), "data.csv.gz"),
    "gzip of tsv": _text(lambda text: gzip.compress(text.encode()), "DATA.TSV.GZ", sep="\t"),
    "bzip2": _text(lambda text: bz2.compress(text.encode()), "data.csv.bz2"),
    "xz": _text(lambda text: lzma.compress(text.encode()), "data.csv.xz"),
    "zstandard": _text(lambda text: pa.compress(text.encode(), "zstd", asbytes=True), "data.csv.zst"),
    "zip": _zipped(_text()),
    "byte-order mark": _text(lambda text: text.encode("utf-8-sig")),
    "byte-order mark and quotes": _text(lambda text: text.encode("utf-8-sig"), quoting=csv.QUOTE_ALL),
    "utf-16": _text(lambda text: text.encode("utf-16"), sep="\t", lineterminator="\r\n"),
    "utf-16 without a mark": _text(lambda text: text.encode("utf-16-be")),
    "utf-32": _text(lambda text: text.encode("utf-32")),
    "windows-1252": _text(lambda text: f"Enquête\n{text}".encode("cp1252")),
    "semicolons": _text(sep=";"),
    "semicolons and decimal commas": _text(sep=";", decimal=","),
    "tabs and decimal commas": _text(sep="\t", decimal=","),
    "quoted decimal commas": _text(decimal=","),
    "declared separator": _text(lambda text: f"sep=;\n{text}", sep=";"),
    "thousands with commas": _cells(_grouped(",", ".")),
    "thousands with points": _cells(_grouped(".", ","), sep=";"),
    "thousands with spaces": _cells(_grouped("\u202f", ","), sep=";"),
    "thousands with apostrophes": _cells(_grouped("'", "."), sep=";"),
    "exponents": _text(float_format="%.17E"),
    "crlf": _text(lineterminator="\r\n"),
    "cr": _text(lineterminator="\r"),
    "cr cr lf": _text(lambda text: text.replace("\n", "\r\r\n")),
    "mixed line ends": _text(lambda text: text.replace("\n", "\r\n", 5)),
    "no last line end": _text(str.rstrip),
    "ctrl-z": _text(lambda text: text + "\x1a"),
    "title": _text(lambda text: f"Household survey, wave 2\nExported on 3 May 2021\n\n{text}"),
    "title padded with separators": _text(_padded_title),
    "comments": _text(lambda text: f"# source: registry\n# rows: all\n{text}"),
    "empty lines": _text(_empty_rows("")),
    "lines of spaces": _text(_empty_rows(" ")),
    "rows of separators": _text(_empty_rows(",")),
    "spaces around cells": _text(lambda text: text.replace(",", " , ").replace("\n", " \n")),
    "spaces before quotes": _text(lambda text: text.replace(",", ", "), quoting=csv.QUOTE_NONNUMERIC),
    "trailing separators": _text(lambda text: text.replace("\n", ",\n")),
    "all quoted": _text(quoting=csv.QUOTE_ALL),
    "unnamed index": _text(index=True),
    "row names of R": _text(index=True, index_label=False, sep="\t"),
    **{f"missing as {marker}": _text(na_rep=marker) for marker in ("NA", ".", "#N/A", "NULL", "NaN", ".a")},
    "TRUE and FALSE": _cells(_truth("FALSE", "TRUE")),
    "yes and no": _cells(_truth("no", "Yes"), na_rep="NA"),
    "T and F": _cells(_truth("F", "T")),
    "parquet": _parquet,
    "parquet named csv": _by(pd.DataFrame.to_parquet, "data.csv"),
    "feather": _by(pd.DataFrame.to_feather, "data.feather"),
    "stata": _stata,
    "stata in a zip": _zipped(_stata),
    "stata 10": _by(lambda frame, path: frame.to_stata(path, write_index=False, version=114), "DATA.DTA"),
    "stata with value labels": _by(_labelled(pyreadstat.write_dta), "data.dta"),
    "spss with value labels": _by(_labelled(pyreadstat.write_sav), "data.sav"),
    "compressed spss": _by(lambda frame, path: pyreadstat.write_sav(frame, str(path), compress=True), "data.zsav"),
    "sas transport": _by(lambda frame, path: pyreadstat.write_xport(frame, str(path)), "data.xpt"),
    "excel": _by(lambda frame, path: frame.to_excel(path), "data.xlsx"),
    "excel with a title": _by(_workbook, "data.xlsx"),
    "folder of csv": _in_parts(_text(sep=";", decimal=","), ".csv"),
    "folder of parquet": _in_parts(_parquet, ".parquet"),
}
