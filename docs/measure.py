"""Measure the manual's figures of accuracy that no command or tutorial prints.

Run it with the names of some of the measurements, or with none for all of them. It needs the
``datasets`` extra, and fetches the public data. All of it takes a few minutes on one core.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np

import funmix_core as fx
from funmix_core.datasets import MeasuredScene, SyntheticScene

_DRAWS = 30
_PURITIES = 0.7, 0.85, 1.0


def identify() -> None:
    """Print how often `identify` is right, with and without a material that the library lacks."""
    for snr in (30, 20):
        for deleted in (0, 1):
            wrong = right = 0
            for scene in _mixed_scenes(snr):
                kept = np.delete(np.arange(len(scene.library)), scene.atoms[:deleted])
                library = scene.library[kept]
                named = fx.identify(scene.image, library, fx.fasun(scene.image, library, 6))
                found = {kept[atom] for atom in named.atoms if atom is not None}
                wrong += not found <= set(scene.atoms)
                right += len(found & set(scene.atoms))
            print(
                f"{snr} dB, {deleted} deleted: {wrong} of {_DRAWS} scenes have a wrong spectrum; "
                f"{right} of {_DRAWS * (6 - deleted)} true spectra are identified"
            )
    for scene in (*_scenes_with_classes(), fx.datasets.fetch_cuprite()):
        result = fx.fasun(scene.image, scene.library, scene.n_endmembers)
        atoms = fx.identify(scene.image, scene.library, result).atoms
        print(f"{scene.title}: {len(atoms) - atoms.count(None)} of {len(atoms)} are identified")


def count() -> None:
    """Print how well the number of endmembers is estimated."""
    print('The estimates are "auto", the eigenvalue test and HySime.')
    for snr in (30, 20):
        right = sum(np.equal(_counts(scene), 6).astype(int) for scene in _mixed_scenes(snr))
        print(f"{snr} dB: right on {right} of {_DRAWS} scenes")
    for scene in _scenes_with_classes():
        print(f"{scene.title}, with {scene.n_endmembers} materials: {_counts(scene)}")


def classes() -> None:
    """Print the RMSE of class maps against the published reference maps."""
    for scene in _scenes_with_classes():
        arguments = scene.image, scene.library, scene.n_endmembers
        plain = fx.fasun(*arguments)
        results = {
            "fasun": plain,
            "normalised": fx.fasun(*arguments, normalize="brightness"),
            "smoothed": fx.smooth(scene.image, plain),
        }
        for name, result in results.items():
            maps = result.class_abundances(scene.classes)
            print(f"{scene.title}, {name}: {fx.metrics.rmse(scene.reference_abundances, maps):.3f}")


def minima() -> None:
    """Print how far equally good fits of Cuprite differ."""
    scene = fx.datasets.fetch_cuprite()
    result = fx.fasun(scene.image, scene.library, scene.n_endmembers, n_init=4)
    print(f"objective {result.objective:.4f}, disagreement {result.disagreement.round(3)}")


def _mixed_scenes(snr: float) -> Iterator[SyntheticScene]:
    """Yield the paper's mixed scenes, each of six random spectra of the USGS library."""
    library = fx.datasets.fetch_usgs_library().spectra
    for seed in range(_DRAWS):
        purity = _PURITIES[seed % len(_PURITIES)]
        yield fx.datasets.make_mixed(
            library, pixels=3000, n_endmembers=6, purity=purity, snr=snr, seed=seed, dtype="float32"
        )


def _scenes_with_classes() -> tuple[MeasuredScene, ...]:
    return fx.datasets.fetch_samson(), fx.datasets.fetch_jasper_ridge()


def _counts(scene: SyntheticScene | MeasuredScene) -> list[int]:
    return [
        fx.fasun(scene.image, scene.library, "auto").n_endmembers,
        fx.estimate_n_endmembers(scene.image),
        fx.estimate_n_endmembers(scene.image, method="hysime"),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fx.DataWarning)
    measurements = {each.__name__: each for each in (identify, count, classes, minima)}
    if unknown := set(sys.argv[1:]) - set(measurements):
        sys.exit(f"Cannot measure {', '.join(unknown)}; choose among {', '.join(measurements)}.")
    for name in sys.argv[1:] or measurements:
        print(f"\n{name}")
        measurements[name]()
