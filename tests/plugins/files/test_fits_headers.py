"""The HDUs and keywords that are found without opening the file in astropy are those that astropy finds."""

import io

import numpy as np
import pytest
from astropy.io import fits

from undrift_steps.toolkit.fits_headers import parts_of

CARDS = [
    "HIERARCH Receiver Code = 'CCB     ' / in mixed case, and with a blank",
    "TWICE   =                    1 / the first counts",
    "TWICE   =                    2",
    "NOVALUE =",
    "ENDTIME =               1.5D+3 / not the end",
    "QUOTED  = 'it''s / END'",
]


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    groups = fits.GroupData(np.zeros((40, 3, 9)), parnames=["u"], pardata=[np.zeros(40)], bitpix=-64)
    primary = fits.GroupsHDU(groups)
    primary.header.extend(map(fits.Card.fromstring, CARDS))
    primary.header["LONG"] = "longer than a block " * 200
    heap = fits.Column("ragged", "PD()", array=[np.zeros(500), np.zeros(3)])
    hdus = [
        primary,
        fits.BinTableHDU.from_columns([heap], name="heap"),
        fits.ImageHDU(),
        fits.CompImageHDU(np.zeros((9, 9), np.int16), name="tiles"),
        fits.TableHDU.from_columns([fits.Column("a", "I5", array=np.arange(1000))], name="text"),
        fits.ImageHDU(np.zeros(360), name="block"),
    ]
    fits.HDUList(hdus).writeto(path := tmp_path_factory.mktemp("parts") / "file.fits")
    return path.read_bytes()


@pytest.mark.parametrize("padding", [0, 100, 2880])
def test_the_parts_are_astropys_hdus(content, padding):
    parts = parts_of(io.BytesIO(content + bytes(padding)))
    with fits.open(io.BytesIO(content)) as hdus:
        expected = [(hdu.name, hdu.is_image, hdu.fileinfo()["datLoc"]) for hdu in hdus]
        assert [(part.name, part.is_image, part.start) for part in parts] == expected
        header = hdus[0].header
        assert parts[0].header == {key.upper(): header[key] for key in header}
        assert parts[0].comments == {key.upper(): header.comments[key] for key in header}


def test_a_faulty_card_spoils_only_itself(content):
    faulty = content.replace(b"1.5D+3", b"1.5.+3").replace(b"CCB", b"C\xe9B")
    header = parts_of(io.BytesIO(faulty))[0].header
    assert (header["ENDTIME"], header["RECEIVER CODE"], header["TWICE"]) == (None, "C?B", 1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-1], "data of its HDU BLOCK end early"),
        (lambda content: content[:-2881], "header after its HDU TEXT is incomplete"),
        (lambda content: content[:2880], "first header is incomplete"),
        (lambda content: content + b"something else", "header after its HDU BLOCK is incomplete"),
        (lambda content: content.replace(b"  360", b" -360"), "data of its HDU BLOCK end early"),
    ],
)
def test_a_file_that_is_not_whole_is_refused(content, damage, message):
    with pytest.raises(OSError, match=message):
        parts_of(io.BytesIO(damage(content)))
