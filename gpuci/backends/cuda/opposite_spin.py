"""The inputs of the α–β term of a product space. `opposite_gemm` and `opposite_lists` use them."""

from types import SimpleNamespace

import numpy as np

from ...integrals import Tables
from ..factors import Factors
from ..links import split_links
from .inputs import device_tables, uploaded
from .transfers import upload


class Excitations:
    """The single excitations and the integrals, on the current device.

    Attributes
    ----------
    terms
        The number of α terms (kernels/product.h) of each slot and α string.
    within_class
        The number of each β string within its class.
    classes, block_size
        The number of classes, and the mean number of determinants in a symmetry block.
    """

    def __init__(self, factors: Factors, tables: Tables) -> None:
        self.factors, alpha, beta = factors, factors.alpha.links, factors.beta.links
        self.alpha = uploaded(
            links=alpha.links,
            link_start=alpha.link_start,
            pairs=alpha.pairs,
            pair_start=alpha.pair_start,
            strings=len(alpha.strings),
            electrons=alpha.electrons,
        )
        self.beta_pairs = upload(beta.pairs)
        self.mixed = SimpleNamespace(values=device_tables(tables).mixed, pairs=len(tables.mixed))
        self.terms = np.diff(alpha.link_start).reshape(len(alpha.pair_start) - 1, -1)
        self.terms[0] -= max(alpha.electrons - 1, 0)  # All p†p of a string are one term.
        start = beta.classes.start
        self.within_class = np.arange(start[-1]) - np.repeat(start[:-1], np.diff(start))
        self.classes = max(len(alpha.classes.start), len(start), 2) - 1
        self.block_size = len(alpha.strings) * len(beta.strings) / self.classes

    def beta_links(self) -> tuple[np.ndarray, ...]:
        """The slot, bra, ket, position in `beta_pairs` and parity of each β excitation."""
        beta = self.factors.beta.links
        lists = np.repeat(np.arange(len(beta.link_start) - 1), np.diff(beta.link_start))
        return *np.divmod(lists, len(beta.strings)), *split_links(beta.links)
