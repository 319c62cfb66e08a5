"""Lists of angles as spreadsheets and Windows save them."""

import pytest

from torchpdhg.ct.angle_lists import read_angles

ANGLES = [0.0, 22.5, 45.0, 67.5, 90.0, 112.5]


def read(tmp_path, lines, encoding="utf-8", counts=(6,)):
    (path := tmp_path / "angles.csv").write_bytes("\r\n".join(lines).encode(encoding))
    angles, unit = read_angles(path, counts)
    return list(angles), unit


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
def test_a_degree_sign(encoding, tmp_path):
    assert read(tmp_path, [f"{angle}°" for angle in ANGLES], encoding) == (ANGLES, "degrees")
    table = ["Größe;Winkel (°)", *(f"{n * n};{angle}".replace(".", ",") for n, angle in enumerate(ANGLES))]
    assert read(tmp_path, table, encoding) == (ANGLES, "degrees")


@pytest.mark.parametrize("heading", [["view,angle"], []])
@pytest.mark.parametrize("totals", [["Total,337.5"], [",337.5"], ["合計,337.5"], ["", "Sum:,337.5", "Mean,56.25"]])
def test_rows_of_totals(heading, totals, tmp_path):
    assert read(tmp_path, [*heading, *(f"{n},{angle}" for n, angle in enumerate(ANGLES)), *totals])[0] == ANGLES


def test_a_bare_total_is_no_angle_even_if_one_is_missing(tmp_path):
    for counts in [(6,), (7,)]:
        assert read(tmp_path, [*map(str, ANGLES), "337.5"], counts=counts)[0] == ANGLES


@pytest.mark.parametrize("angles", [[0, 90, 180, 270], [-60, -30, 0, 30, 60, 0]])
def test_an_angle_that_happens_to_be_the_sum_stays(angles, tmp_path):
    assert read(tmp_path, list(map(str, angles)), counts=[len(angles)])[0] == angles


@pytest.mark.parametrize("form", ["{}°{}'", "{}° {}′ 00″", '"{}°{}\'0"""', "{}º{}’"])
@pytest.mark.parametrize("sign", [1, -1])
def test_degrees_and_minutes(form, sign, tmp_path):
    lines = [form.format(f"{sign * (angle // 1):g}", round(angle % 1 * 60)) for angle in ANGLES]
    assert read(tmp_path, lines) == ([sign * angle for angle in ANGLES], "degrees")


@pytest.mark.parametrize(("lines", "words"), [(["0°30", "15°30"], "15°30'"), (["angle (mrad)", "0", "9"], "in mrad")])
def test_units_that_are_not_read(lines, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, lines, counts=[2])


@pytest.mark.parametrize(
    ("heading", "form"), [("index,angle", "{0},{1}"), ("angle;file", "{1};a2_{0}.tif"), ("k angle", "{0} {1}")]
)
def test_rows_are_taken_in_the_order_of_their_index(heading, form, tmp_path):
    lines = [form.format(n, 7.5 * n) for n in sorted(range(12), key=str)]
    assert read(tmp_path, [heading, *lines], counts=[12])[0] == [7.5 * n for n in range(12)]


def test_another_column_of_whole_numbers_is_no_index(tmp_path):
    lines = [f"{900 - n * n},{angle}" for n, angle in enumerate(ANGLES)]
    assert read(tmp_path, ["monitor,angle", *lines])[0] == ANGLES
