"""From a file's listing to determinants: the checks of electrons and repeats."""

from dataclasses import replace

import numpy as np

from ...determinants import Determinants, ProductSpace, strings, trusted_list
from ...errors import InputError
from .listing import Listing

Electrons = tuple[int, int] | None


class Sieve:
    """Refuses or drops rows with the wrong electrons, and repeated ones."""

    def __init__(self, drop_invalid: bool, unique: bool) -> None:
        self._drop_invalid, self._unique = drop_invalid, unique
        self.dropped = 0
        self.notes: list[str] = []

    def determinants(
        self, listing: Listing, nelec: Electrons
    ) -> tuple[Determinants, np.ndarray | None]:
        """The determinants of one file, and any coefficients of theirs."""
        if listing.beta is None:
            return self._product_with_itself(listing, nelec), None
        if listing.is_product:
            return self._product(listing, nelec)
        kept = self._rows(listing, nelec)
        alpha, beta = listing.alpha[kept], listing.beta[kept]
        up, down = (strings.common_electron_count(spin[:1], "strings") for spin in (alpha, beta))
        dets = trusted_list(alpha, beta, listing.norb, (up, down))
        return dets, None if listing.vectors is None else listing.vectors[:, kept]

    def one_spin(self, listing: Listing, nelec: Electrons) -> np.ndarray:
        """The strings of a file that lists one spin. Both counts in `nelec` are of that spin."""
        if listing.beta is not None:
            raise InputError("it lists whole determinants; leave out beta= (--beta-dets)")
        return listing.alpha[self._rows(listing, nelec)]

    def _product(
        self, listing: Listing, nelec: Electrons
    ) -> tuple[Determinants, np.ndarray | None]:
        alpha, beta = listing.spins
        up, down = (
            self._rows(replace(listing, alpha=own, beta=None), of_spin(nelec, spin))
            for spin, own in enumerate(listing.spins)
        )
        space = ProductSpace(alpha[up], beta[down], listing.norb, unique=False)
        if (vectors := listing.vectors) is not None:
            grid = vectors.reshape(len(vectors), len(alpha), len(beta))
            vectors = grid[:, up][:, :, down].reshape(len(vectors), len(space))
        return space, vectors

    def _product_with_itself(self, listing: Listing, nelec: Electrons) -> Determinants:
        if nelec and nelec[0] != nelec[1] and all(nelec):
            raise InputError(
                f"it lists the strings of one spin, which cannot serve for both with "
                f"nelec={nelec}; give the beta strings with beta= (--beta-dets)"
            )
        listed = self.one_spin(listing, nelec and (max(nelec), max(nelec)))
        up, down = (listed if count else [0] for count in nelec or (1, 1))
        self.notes.append(
            f"the file has {len(listed)} strings of one spin; the space is their product"
        )
        return ProductSpace(up, down, listing.norb, unique=False)

    def _rows(self, listing: Listing, nelec: Electrons) -> np.ndarray | slice:
        valid, table = listing.matches(nelec), np.hstack(listing.spins)
        kept: np.ndarray | slice = slice(None)
        if not valid.all():
            if nelec is None or not self._drop_invalid or not valid.any():
                raise _wrong_electrons(listing, valid, nelec)
            kept = np.flatnonzero(valid)
            self.dropped += len(valid) - len(kept)
            self.notes.append(
                f"dropped {len(valid) - len(kept)} of {len(valid)} rows with the wrong number of "
                f"electrons; {len(kept)} remain"
            )
        if repeat := strings.first_duplicate(table[kept]):
            kept = np.flatnonzero(valid)
            if not self._unique:
                first, second = (listing.place(int(kept[row])) for row in repeat)
                raise InputError(
                    f"duplicate determinants: {first} and {second} are the same; "
                    "pass unique=True (--unique) to keep the first of each"
                )
            kept = kept[strings.first_occurrences(table[kept])]
            self.notes.append(f"left out {valid.sum() - len(kept)} repeated rows")
        return kept


def of_spin(nelec: Electrons, spin: int) -> Electrons:
    """What to ask of a list that holds the strings of `spin` alone."""
    return nelec and (nelec[spin], nelec[spin])


def _wrong_electrons(listing: Listing, valid: np.ndarray, nelec: Electrons) -> InputError:
    spins = listing.spins

    def electrons(row: int) -> str:
        counts = ",".join(str(strings.electron_counts(spin[row])) for spin in spins)
        return f"{listing.place(row)} has {counts}"

    wrong = electrons(int(valid.argmin()))
    if nelec is None:
        return InputError(
            f"mixed electron counts: {electrons(0)} electrons but {wrong}; say which to keep with "
            "nelec= (--nelec A,B) and drop_invalid=True (--drop-invalid)"
        )
    wanted = ",".join(map(str, nelec[: len(spins)]))
    if not valid.any():
        return InputError(
            f"no row has the {wanted} electrons asked for ({wrong}); "
            "check nelec= (--nelec) and the integrals"
        )
    return InputError(
        f"mixed electron counts: {len(valid) - valid.sum()} of {len(valid)} rows do not have "
        f"{wanted} electrons ({wrong}); pass drop_invalid=True (--drop-invalid) to leave them out"
    )
