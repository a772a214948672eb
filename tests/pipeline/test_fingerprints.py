"""Two things have one fingerprint only if they are the same."""

import copy
import sys
import types
from collections import OrderedDict
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from undrift.running.fingerprints import NoFingerprint, fingerprint

# Few letters and digits, so that values whose texts run together alike do turn up.
LEAVES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-3, 30),
    st.sampled_from([0.0, -0.0, 1.0, 1.5, 83.8, 83.81]),
    st.text("1[,'", max_size=2),
    st.binary(max_size=1),
    arrays(
        st.sampled_from(["i1", "u1", "i2", "f2"]), array_shapes(min_dims=0, min_side=0, max_side=2), elements=st.just(0)
    ),
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.lists(inner, max_size=3).map(tuple),
        st.dictionaries(st.text("12", max_size=2) | st.integers(1, 2), inner, max_size=2),
    ),
    max_leaves=6,
)


def spelt(value):
    """Python's own text for a value, which differs whenever the values do."""
    if isinstance(value, np.ndarray):
        return f"array{value.dtype, value.shape, value.tobytes()}"
    if isinstance(value, list | tuple | dict):
        return f"{type(value)}{[spelt(item) for item in (value.items() if isinstance(value, dict) else value)]}"
    return repr(value)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.lists(VALUES, min_size=2, max_size=12))
def test_values_share_a_fingerprint_exactly_when_they_are_the_same(values):
    pairs = {(spelt(value), fingerprint(value)) for value in [*values, *copy.deepcopy(values)]}
    assert len(pairs) == len({text for text, _ in pairs}) == len({key for _, key in pairs})


@pytest.mark.slow
@given(st.text("0123456789", min_size=3, max_size=8))
def test_where_a_sequence_is_cut_matters(digits):
    cuts = [[digits[:at], digits[at:]] for at in range(len(digits) + 1)]
    nested = [[list(digits[:at]), list(digits[at:])] for at in range(len(digits) + 1)]
    assert len({fingerprint(value) for value in cuts + nested}) == 2 * len(cuts)


@given(arrays("f8", array_shapes(min_dims=2, max_dims=3)), st.data())
def test_an_array_counts_by_every_element_and_not_by_its_layout(array, data):
    assert fingerprint(array) == fingerprint(np.asfortranarray(array))
    changed = array.copy()
    changed.view("u8").flat[data.draw(st.integers(0, array.size - 1))] ^= 1
    assert fingerprint(changed) != fingerprint(array)


def test_what_prints_alike_differs():
    long = np.zeros(5000)
    alike = [
        *(long, np.where(np.arange(5000) == 2500, 1, long), long * units.Jy, long * units.mJy),
        *(np.ma.array(long), np.ma.array(long, mask=True)),
        *(1, 1.0, True, "1", np.float32(1), np.array(1, "f4"), Path("1"), {1}, {1: None}, OrderedDict({1: None})),
        *(types.SimpleNamespace(gain=1), types.SimpleNamespace(gain=2), np.sin, np.cos, lambda: 1, lambda: 2),
    ]
    assert len(set(map(fingerprint, alike))) == len(alike)
    assert list(map(fingerprint, alike)) == list(map(fingerprint, copy.deepcopy(alike)))


def test_a_value_may_hold_itself():
    one, other = [1], [2]
    one.append(one)
    other.append(other)
    assert fingerprint(one) != fingerprint(other)


def loaded(source, monkeypatch):
    """The fingerprint of `f` in a notebook that has run this cell."""
    notebook = types.ModuleType("notebook")
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    exec(source, vars(notebook))
    return fingerprint(notebook.f)


@pytest.mark.parametrize(
    "source",
    [
        "def f(x): return x * %",
        "G = %\ndef f(x): return (lambda: [x * G for _ in x])()",
        "G = {'gain': [%]}\ndef f(x): return G['gain']",
        "def g(x, gain=%): return gain\ndef f(x): return g(x)",
        "def make(gain): return lambda x: gain\nf = make(%)",
        "def f(x): return g(x)\ndef g(x): return f(x) + %",
        "class C:\n gain = %\ndef f(x): return C.gain",
        "class B:\n @property\n def gain(self): return %\nclass C(B): pass\nc = C()\ndef f(x): return c.gain",
        "class C:\n @staticmethod\n def gain(): return %\ndef f(x): return C.gain()",
        "import dataclasses\n@dataclasses.dataclass\nclass C:\n gain: int = %\ndef f(x): return C().gain",
        "import pydantic\nclass C(pydantic.BaseModel):\n gain: int = %\ndef f(x): return C().gain",
        "import enum\nclass C(enum.Enum):\n GAIN = %\ndef f(x): return C.GAIN.value",
        "import functools\n@functools.cache\ndef g(): return %\ndef f(x): return g()",
        "import functools\ng = functools.partial(max, %)\ndef f(x): return g(x)",
        "import contextlib\n@contextlib.contextmanager\ndef g(): yield %\ndef f(x): return g()",
        "import numba\nG = %\n@numba.njit\ndef g(): return G\ndef f(x): return g()",
        "import numpy as np\ng = np.vectorize(lambda x: %)\ndef f(x): return g(x)",
        "import numpy as np\nrandom = np.random.default_rng(%)\ndef f(x): return random.normal()",
        "import astropy.table\nT = astropy.table.Table({'gain': [%]})\ndef f(x): return T['gain']",
        "import types\nm = types.ModuleType('mine')\nm.G = %\ndef f(x): return m.G",
        "import types\nm = types.ModuleType('mine')\nm.G = %\ndef f(x): return getattr(m, x)",
        "G = %\ndef f(x):\n class C: gain = G\n return C.gain",
        "G = %\ndef f(x): return x.G * G",
        "def f(x): return f.gain\nf.gain = %",
    ],
)
def test_code_counts_with_all_that_it_reads(source, monkeypatch):
    first, again, edited = (loaded(source.replace("%", gain), monkeypatch) for gain in "223")
    assert first == again != edited


@pytest.mark.parametrize(
    "source",
    [
        "# %\ndef f(x): return x",
        "UNUSED = %\ndef f(x): return x",
        "class C:\n gain: int = 1\ndef f(x): return C.gain # %",
        "image = %\ndef f(x): return x.image, x.image()",
        "def f(x):\n from scipy import fft\n return fft # %",
        "import logging, threading\nL, K = logging.getLogger('a'), threading.Lock()\ndef f(x): return L, K # %",
    ],
)
def test_code_does_not_count_with_what_it_does_not_read(source, monkeypatch):
    assert loaded(source.replace("%", "2"), monkeypatch) == loaded("\n" + source.replace("%", "3"), monkeypatch)


@pytest.mark.parametrize(
    "source",
    [
        "G = (x for x in 'ab')\ndef f(x): return next(G)",
        "f = memoryview(b'a')",
        "def f(x): return eval(x)",
        "def f(x): return lambda: globals()[x]",
        "import sys\ndef f(x): return sys.modules[x]",
        "import importlib\ndef f(x): return importlib.import_module(x)",
        "def f(x): import my_gains",
        "def f(x): from .signal import GAIN",
    ],
)
def test_what_cannot_be_seen_whole_has_no_fingerprint(source, monkeypatch):
    with pytest.raises(NoFingerprint):
        loaded(source, monkeypatch)
