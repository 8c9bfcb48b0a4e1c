"""A synthetic mineral-like library, and the paper's three kinds of scene for any library.

Everything is seeded, and comes as NumPy arrays.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from funmix_core._base import _checks
from funmix_core._base._typing import Array

__all__ = [
    "SyntheticLibrary",
    "SyntheticScene",
    "make_fields",
    "make_library",
    "make_mixed",
    "make_squares",
]

# Centre and width (nm) of absorptions that minerals share: iron, water, Al-OH, Mg-OH, carbonate.
_ABSORPTIONS = np.array(
    [
        (480, 45), (660, 60), (900, 110), (1050, 170), (1410, 22), (1480, 25), (1760, 25),
        (1920, 40), (2000, 200), (2165, 18), (2205, 18), (2260, 20), (2310, 20), (2340, 25),
    ]
)  # fmt: skip
_FAMILY_SIZE = 4


@dataclass(frozen=True, eq=False)
class SyntheticLibrary:
    """Generated spectra, which are not those of any real material.

    Attributes
    ----------
    spectra : (m, p) numpy.ndarray
        Reflectance.
    names : tuple of str
        Such as "synthetic 12c": the third member of family 12.
    wavelengths : (p,) numpy.ndarray
        In nm.
    """

    spectra: np.ndarray
    names: tuple[str, ...]
    wavelengths: np.ndarray


@dataclass(frozen=True, eq=False)
class SyntheticScene:
    """A simulated image and the truth behind it.

    Attributes
    ----------
    image : (..., p) numpy.ndarray
    library : (m, p) numpy.ndarray
    atoms : (r,) numpy.ndarray
        The rows of `library` that were mixed.
    abundances : (..., r) numpy.ndarray
    """

    image: np.ndarray
    library: np.ndarray
    atoms: np.ndarray
    abundances: np.ndarray

    @property
    def n_endmembers(self) -> int:
        """The number of materials, r."""
        return len(self.atoms)

    def library_abundances(self) -> np.ndarray:
        """Return the true fraction of every atom, (..., m), as `metrics.sre` needs it."""
        full = np.zeros((*self.abundances.shape[:-1], len(self.library)))
        full[..., self.atoms] = self.abundances
        return full


def make_library(n_atoms: int = 240, n_bands: int = 224, *, seed: int = 0) -> SyntheticLibrary:
    """Generate correlated spectra with absorption features, from 400 to 2500 nm.

    Each is a smooth continuum times a few absorption bands. They come in families of four that
    share most features, as samples of one mineral do.

    Parameters
    ----------
    n_atoms, n_bands : int
        m and p.
    seed : int

    Returns
    -------
    SyntheticLibrary
        With spectra (m, p).
    """
    m, p = _checks.integer("n_atoms", n_atoms, 1), _checks.integer("n_bands", n_bands, 1)
    _checks.size("values in the library", m * p, "ask for fewer atoms or bands", 2**27)
    rng = np.random.default_rng(seed)
    wavelengths = np.linspace(400, 2500, p)
    waves = np.cos(np.arange(1, 7)[:, None] * np.linspace(0, np.pi, p)) / np.arange(1, 7)[:, None]
    spectra = np.empty((m, p))
    for atom in range(m):
        if atom % _FAMILY_SIZE == 0:
            level, shape = rng.uniform(-1.0, 1.6), rng.normal(0, 0.35, len(waves))
            edge, darkening = rng.uniform(400, 700), rng.uniform(0, 0.8)
            shared = rng.choice(_ABSORPTIONS, rng.integers(2, 6), replace=False)
            own = np.column_stack([rng.uniform(450, 2450, 2), rng.uniform(15, 80, 2)])
            features = np.concatenate([shared, own])
            depths = rng.uniform(0.08, 0.6, len(features))
        tone = level + rng.normal(0, 0.35) + (shape + rng.normal(0, 0.15, len(waves))) @ waves
        blue = 1 - darkening / (1 + np.exp((wavelengths - edge) / 40))
        centres = features[:, :1] + rng.normal(0, 0.3, (len(features), 1)) * features[:, 1:]
        bands = np.exp(-0.5 * ((wavelengths - centres) / features[:, 1:]) ** 2)
        absorbed = np.exp(-(depths * rng.lognormal(0, 0.4, len(depths))) @ bands)
        spectra[atom] = blue * absorbed / (1 + np.exp(-tone))
    names = (f"synthetic {i // _FAMILY_SIZE + 1}{'abcd'[i % _FAMILY_SIZE]}" for i in range(m))
    return SyntheticLibrary(spectra, tuple(names), wavelengths)


def make_squares(
    library: Array,
    *,
    size: int = 75,
    n_endmembers: int = 5,
    atoms: Sequence[int] | None = None,
    snr: float = 30.0,
    seed: int = 0,
    dtype: Any = "float64",
) -> SyntheticScene:
    """Simulate a scene like the paper's DC1: squares on a uniformly mixed background.

    The squares form an r × r grid, and those of row k are equal mixtures of k materials.

    Parameters
    ----------
    library : (m, p) array_like
    size : int
        Rows and columns of the image; at least r.
    n_endmembers : int
        r, the number of atoms to draw at random.
    atoms : sequence of int, optional
        The atoms to mix, in place of a random draw.
    snr : float
        Signal-to-noise ratio of the white Gaussian noise in dB; infinite for none.
    seed : int
    dtype : {"float64", "float32"}
        Of the image.

    Returns
    -------
    SyntheticScene
        With image (size, size, p).
    """
    mixer = _Mixer(library, n_endmembers, atoms, seed, _checks.integer("size", size, 1) ** 2)
    r = len(mixer.atoms)
    cell = _checks.integer("size", size, r) // r
    side = max(1, cell // 3)
    background = mixer.rng.dirichlet(np.full(r, 4.0))
    abundances = np.tile(background, (size, size, 1))
    for row, column in np.ndindex(r, r):
        top, left = (cell * i + (cell - side) // 2 for i in (row, column))
        mixture = np.roll(np.arange(r) <= row, column) / (row + 1)
        abundances[top : top + side, left : left + side] = mixture
    return mixer.mix(abundances, snr, dtype)


def make_fields(
    library: Array,
    *,
    size: int = 100,
    n_endmembers: int = 9,
    atoms: Sequence[int] | None = None,
    snr: float = 30.0,
    seed: int = 0,
    dtype: Any = "float64",
) -> SyntheticScene:
    """Simulate a scene like the paper's DC2: smooth regions with steep transitions.

    The abundances are Dirichlet draws centred on a softmax of Gaussian random fields.

    Parameters
    ----------
    library : (m, p) array_like
    size, n_endmembers, atoms, snr, seed, dtype
        As for `make_squares`.

    Returns
    -------
    SyntheticScene
        With image (size, size, p).
    """
    mixer = _Mixer(library, n_endmembers, atoms, seed, _checks.integer("size", size, 2) ** 2)
    r, frequency = len(mixer.atoms), np.fft.fftfreq(size, 1 / size)
    spectrum = (1 + (frequency[:, None] ** 2 + frequency**2) / 9) ** -2.0
    fields = np.fft.ifft2(np.fft.fft2(mixer.rng.standard_normal((r, size, size))) * spectrum).real
    fields = (fields - fields.mean((1, 2), keepdims=True)) / fields.std((1, 2), keepdims=True)
    centres = np.exp(4 * np.moveaxis(fields, 0, -1))
    draws = mixer.rng.gamma(200 * centres / centres.sum(-1, keepdims=True))
    return mixer.mix(draws / draws.sum(-1, keepdims=True), snr, dtype)


def make_mixed(
    library: Array,
    *,
    pixels: int = 10_000,
    purity: float = 0.85,
    n_endmembers: int = 6,
    atoms: Sequence[int] | None = None,
    snr: float = 30.0,
    seed: int = 0,
    dtype: Any = "float64",
) -> SyntheticScene:
    """Simulate the paper's mixed pixels, which have no spatial structure.

    The abundances are Dirichlet(1/r) draws whose 2-norm is between ``purity - 0.1`` and `purity`.

    Parameters
    ----------
    library : (m, p) array_like
    pixels : int
        n.
    purity : float
        At most 1, and above 1/√r.
    n_endmembers, atoms, snr, seed, dtype
        As for `make_squares`.

    Returns
    -------
    SyntheticScene
        With image (n, p).
    """
    mixer = _Mixer(library, n_endmembers, atoms, seed, _checks.integer("pixels", pixels, 1))
    r, kept, count = len(mixer.atoms), [], 0
    if _checks.non_negative("purity", purity) > 1:
        raise ValueError(f"purity must be at most 1; got {purity}")
    while count < pixels:
        draws = mixer.rng.dirichlet(np.full(r, 1 / r), 20_000)
        norms = np.linalg.norm(draws, axis=1).round(12)
        kept.append(draws[(purity - 0.1 <= norms) & (norms <= purity)])
        count += len(kept[-1])
        if count < 5 * len(kept):
            raise ValueError(f"hardly any mixture of {r} materials has purity {purity}; raise it")
    return mixer.mix(np.concatenate(kept)[:pixels], snr, dtype)


class _Mixer:
    """The part that all scenes share: choosing atoms, mixing them, adding noise."""

    def __init__(
        self, library: Array, r: int, atoms: Sequence[int] | None, seed: int, pixels: int
    ) -> None:
        self.library = _checks.on_host(_checks.as_array("library", library)).astype(float)
        if self.library.ndim != 2:
            raise ValueError(f"library must be (atoms, bands); got shape {self.library.shape}")
        _checks.spectra_values("library", self.library)
        m, p = self.library.shape
        _checks.size("values in the image", pixels * p, "ask for fewer pixels")
        self.rng = np.random.default_rng(seed)
        if atoms is None and _checks.integer("n_endmembers", r, 1) > m:
            raise ValueError(f"n_endmembers={r} is more than the library's {m} atoms")
        chosen = np.sort(self.rng.choice(m, r, replace=False)) if atoms is None else atoms
        self.atoms = np.array([_checks.integer("atoms", atom, 0) for atom in chosen])
        if not len(self.atoms) or self.atoms.max() >= m or len(set(chosen)) < len(chosen):
            raise ValueError(f"atoms must be distinct indices below {m}; got {atoms}")

    def mix(self, abundances: np.ndarray, snr: float, dtype: Any) -> SyntheticScene:
        dtype = _checks.choice("dtype", _checks.dtype_name(dtype), ("float32", "float64"))
        if not snr > -math.inf:
            raise ValueError(f"snr must be a number of decibels; got {snr}")
        E = self.library[self.atoms]
        A = abundances.reshape(-1, len(E))
        power = np.sum((A.T @ A) * (E @ E.T)) / (len(A) * E.shape[1])
        sigma = math.sqrt(power) * 10 ** (-snr / 20)
        image = np.empty((len(A), E.shape[1]), dtype)
        for start in range(0, len(A), 8192):  # in parts, so that no second image is held
            clean = A[start : start + 8192] @ E
            image[start : start + 8192] = clean + sigma * self.rng.standard_normal(clean.shape)
        image = image.reshape(*abundances.shape[:-1], -1)
        return SyntheticScene(image, self.library, self.atoms, abundances)
