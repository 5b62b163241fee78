"""Harmless ways in which people save a recording in EuRoC's layout. Each changes it in place."""

import random
import re
from decimal import Decimal

import cv2
import numpy as np


def texts(pattern, change=str, encoding="utf-8", newline="\n"):
    def save(folder):
        for path in list(folder.glob(pattern)):
            text = change(path.read_text(encoding="utf-8"))
            path.write_bytes(text.replace("\n", newline).encode(encoding))

    return save


def tables(change):
    return texts("mav0/*/data.csv", change)


def rows(change):
    def save(text):
        header, *records = text.splitlines()
        return "\n".join([header, *change(records)]) + "\n"

    return tables(save)


def fields(separator, change=str):
    return rows(lambda lines: [separator.join(map(change, line.split(","))) for line in lines])


def decimal_comma(field):
    return re.sub(r"\.(?=\d)", ",", field)


def in_units(digits):
    return tables(
        lambda text: re.sub(r"(?m)^\d+", lambda m: f"{Decimal(m[0]).scaleb(-digits):f}", text)
    )


def images(change):
    def save(folder):
        for path in list(folder.glob("mav0/cam*/data/*")):
            image = change(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE))
            path.unlink()  # it may be a link to the original
            path.write_bytes(cv2.imencode(".png", image)[1])

    return save


def upper_case_names(folder):
    for path in sorted(folder.rglob("*"), reverse=True):
        path.rename(path.with_name(path.name.upper()))


def acceleration_first(folder):
    path = folder / "mav0/imu0/data.csv"
    records = [line.split(",") for line in path.read_text().splitlines()[1:]]
    lines = [",".join(row[4:] + row[1:4] + row[:1]) for row in records]
    path.write_text("\n".join(["Acc X (m/s2),Acc Y,Acc Z,Gyro X,Gyro Y,Gyro Z,Time", *lines]))


ALL_TEXT = "mav0/*/*.*"
FORMS = {
    "byte-order mark": texts(ALL_TEXT, encoding="utf-8-sig"),
    "UTF-16": texts(ALL_TEXT, encoding="utf-16", newline="\r\n"),
    "UTF-16 without a mark": texts(ALL_TEXT, encoding="utf-16-be"),
    "code page": texts(ALL_TEXT, lambda text: "# Z\xfcrich, m/s\xb2\n" + text, "cp1252"),
    "CR": texts(ALL_TEXT, newline="\r"),
    "blank lines": texts(ALL_TEXT, newline="\n\n"),
    "semicolons, decimal commas": fields(";", decimal_comma),
    "quoted decimal commas": fields(",", lambda field: f'"{decimal_comma(field)}"'),
    "tabs": fields("\t"),
    "spaces, decimal commas": fields("  ", decimal_comma),
    "spaces after commas": fields(", "),
    "titles": tables(lambda text: "sep=,\nFlight 3, hall\n,,\n" + text.lstrip("#") + ",,,\n"),
    "upper-case text": texts(ALL_TEXT, str.upper),
    "upper-case names": upper_case_names,
    "tabs in YAML": texts("mav0/*/sensor.yaml", lambda text: re.sub(r"(?m)^  ", "\t", text)),
    "seconds": in_units(9),
    "milliseconds": in_units(6),
    "microseconds": in_units(3),
    "shuffled rows": rows(lambda lines: random.Random(0).sample(lines, len(lines))),
    "repeated rows": rows(lambda lines: lines + lines[::3]),
    "acceleration first": acceleration_first,
    "colour": images(lambda image: cv2.cvtColor(image, cv2.COLOR_GRAY2BGRA)),
    "16 bits": images(lambda image: image.astype(np.uint16) * 257),
}
