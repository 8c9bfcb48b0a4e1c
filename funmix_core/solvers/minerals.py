"""The one or two atoms whose absorptions best explain each pixel's own.

A pixel x and the atoms d are compared in two views of their log reflectance, for narrow and for
wide absorptions. In each, an atom at its best strength explains the share

    max(x·d, 0)² / (‖x‖² (‖d‖² + ridge ‖x‖²)).

The first atom has the least product of its two unexplained shares and its odds. The second is the
atom of another class that then lowers the narrow view's most, and the first is chosen once more
beside it, since a mixture's best single atom is often a third mineral that lies between the two.

The thresholds were chosen on the sets of docs/minerals.md.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels._arrays import TINY, full

if TYPE_CHECKING:
    from funmix_backends import Backend

FLOOR = 0.02
"""The reflectance below which the logarithm would be mostly noise."""
RARITY = 1.4
"""How much less a mineral that is not common must leave unexplained, to be preferred."""

_DARK = 2 * FLOOR  # the mean reflectance under which a pixel gets no name, as water and deep shade
_RIDGE = 0.03  # keeps an atom with faint absorptions from explaining deep ones
_MISMATCH = 0.04  # the share that differs between two samples of one mineral, and proves nothing
_BROAD_ERROR = 0.12  # the norm that errors of calibration and soil have in the broad view
_SECOND = 1.4  # the factor by which a second mineral must lower the unexplained share
# A name needs this share explained, and absorptions of this norm, in one view or the other. Noise
# passed the first pair in 1% of generated pixels. A norm of 0.015 is a band about 1% deep.
_SHARP_SHARE, _SHARP_NORM = 0.36, 0.015
_BROAD_SHARE, _BROAD_NORM = 0.7, 0.23


class Model(NamedTuple):
    """A library's absorptions, and the filters that give a pixel's."""

    sharp: Array  # (p, q)
    broad: Array  # (p, k)
    level: Array  # (p,): averages a pixel over the bands that count
    S: Array  # (q, m): the atoms in the sharp view
    B: Array  # (k, m): in the broad one
    G: Array  # (m, m): Sᵀ S
    depths: Array  # (m,): of each atom's deepest absorption, in the logarithm
    odds: Array  # (m,): 1 for a common mineral, else RARITY
    classes: Array  # (m,): the index of each atom's


class Match(NamedTuple):
    """What was found in n pixels. Where a depth is zero, its atom means nothing."""

    atoms: tuple[Array, Array]  # each (n,) of integers
    depths: tuple[Array, Array]
    fit: Array


class _Pair(NamedTuple):
    """The best partner (n,) for a given atom in each pixel, and the strengths of both."""

    partner: Array
    own_strength: Array
    partner_strength: Array
    share: Array


def logarithm(xp: Namespace, Y: Array) -> Array:
    """Return the logarithm of reflectance."""
    return xp.log(xp.maximum(Y, full(xp, FLOOR, Y)))


def match(backend: Backend, Y: Array, model: Model) -> Match:
    """Find the first and second atom of each pixel of Y (n, p)."""
    xp, zero, Z = backend.xp, full(backend.xp, 0, Y), logarithm(backend.xp, Y)
    Z = Z - Z[:, :1]  # the filters ignore a constant, but its rounding errors would stay

    def view(F: Array, atoms: Array) -> tuple[Array, Array, Array, Array]:
        """Return ‖x‖² (n, 1), and x·d / ‖x‖, ‖d‖² + ridge ‖x‖² and the shares, each (n, m)."""
        X = Z @ F
        power = backend.dot_rows(X, X)[:, None] + TINY
        C, N = (X / xp.sqrt(power)) @ atoms, xp.sum(atoms * atoms, axis=0) + _RIDGE * power
        return power, C, N, xp.maximum(C, zero) ** 2 / N

    power, C, N, shares = view(model.sharp, model.S)
    wide_power, _, _, wide_shares = view(model.broad, model.B)
    # The fourth root gives the broad view a quarter of the say, as stains and soil mislead it.
    unexplained = (1 + _MISMATCH + _BROAD_ERROR**2 / wide_power) - wide_shares
    odds = xp.sqrt(xp.sqrt(unexplained)) * model.odds
    alone = xp.argmin((1 + _MISMATCH - shares) * odds, axis=1)

    def beside(own: Array, odds: Array) -> _Pair:
        c, n = (_pick(xp, x, own)[:, None] for x in (C, N))
        G = xp.take(model.G, own, axis=0)
        overlap = G / n
        rest = xp.maximum(C - overlap * c, zero)
        strength = rest / (N - overlap * G + TINY)
        allowed = (strength * G < c) & (xp.take(model.classes, own)[:, None] != model.classes)
        gain = strength * rest * xp.astype(allowed, Y.dtype)
        partner = xp.argmin(((1 + _MISMATCH - c * c / n) - gain) * odds, axis=1)
        strength, gain, overlap = (_pick(xp, x, partner) for x in (strength, gain, overlap))
        strength, c, n = xp.where(gain > 0, strength, zero), c[:, 0], n[:, 0]
        return _Pair(partner, c / n - overlap * strength, strength, c * c / n + gain)

    other = beside(alone, model.odds).partner
    pair, norm = beside(other, odds), xp.sqrt(power[:, 0])

    def odds_of(atom: Array) -> Array:
        return xp.take(model.odds, atom)

    def size(atom: Array, strength: Array) -> Array:
        """Return the norm of the absorptions that an atom accounts for."""
        return strength * norm * xp.sqrt(xp.take(xp.sum(model.S * model.S, axis=0), atom))

    share = _pick(xp, shares, alone)
    sizes = size(other, pair.own_strength), size(pair.partner, pair.partner_strength)
    single_cost = (1 + _MISMATCH - share) * odds_of(alone)
    pair_cost = (1 + _MISMATCH - pair.share) * odds_of(other) * odds_of(pair.partner)
    two = (_SECOND * pair_cost < single_cost) & (xp.minimum(*sizes) > _SHARP_NORM)
    fit = xp.where(two, pair.share, share)

    wide_fit = _pick(xp, wide_shares, alone)
    by_sharp = (fit > _SHARP_SHARE) & (fit * power[:, 0] > _SHARP_NORM**2)
    by_broad = (wide_fit > _BROAD_SHARE) & (wide_fit * wide_power[:, 0] > _BROAD_NORM**2)
    named, two = (by_sharp | by_broad) & (Y @ model.level > _DARK), two & by_sharp

    wide_size = xp.take(xp.sum(model.B * model.B, axis=0), alone) + TINY
    wide_strength = xp.sqrt(wide_fit * wide_power[:, 0] / wide_size)
    strength = norm * _pick(xp, C, alone) / _pick(xp, N, alone)
    strength = xp.where(by_sharp, strength, wide_strength)
    atoms, strengths = (other, pair.partner), (pair.own_strength, pair.partner_strength)
    (first, second), (major, minor) = (
        (xp.where(sizes[0] > sizes[1], a, b), xp.where(sizes[0] > sizes[1], b, a))
        for a, b in (atoms, strengths)
    )
    first, major = xp.where(two, first, alone), xp.where(two, major * norm, strength)

    def depth(atom: Array, strength: Array, present: Array) -> Array:
        return xp.where(present, 1 - xp.exp(-strength * xp.take(model.depths, atom)), zero)

    depths = depth(first, major, named), depth(second, minor * norm, named & two)
    return Match((first, second), depths, xp.where(by_broad & ~by_sharp, wide_fit, fit))


def estimate(backend: Backend, Y: Array, *arrays: Array) -> tuple[Array, None]:
    """Return the two classes or −1, their depths, and the fit, (5, n), for pixels Y (n, p)."""
    xp, model = backend.xp, Model(*arrays)
    found, none = match(backend, Y, model), full(backend.xp, -1, Y)
    pairs = zip(found.atoms, found.depths, strict=True)
    classes = [xp.where(depth > 0, xp.take(model.classes, atom), none) for atom, depth in pairs]
    return xp.stack([*classes, *found.depths, found.fit]), None


def _pick(xp: Namespace, X: Array, columns: Array) -> Array:
    """Return one entry (n,) from each row of X (n, m)."""
    return xp.take_along_axis(X, columns[:, None], axis=1)[:, 0]
