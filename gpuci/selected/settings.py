"""The constants that change what `select` and `pt2` return."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SelectionSettings:
    """Energies are in hartree, sizes count determinants, and the other values are pure numbers.

    None comes from the literature. All were chosen by trial, on molecules and Hubbard models whose
    full-CI energies are known.
    """

    # The threshold ε falls by `epsilon_ratio` in each round, so that accurate coefficients do the
    # selecting. The last step to the target is `last_epsilon_ratio`.
    epsilon_ratio: float = 4
    last_epsilon_ratio: float = 2.5
    smallest_epsilon: float = 1e-10  # From this energy, ε falls straight to zero.
    least_growth: float = 0.25  # Above the target, a smaller relative growth is not diagonalised.
    converged_growth: float = 0.05  # A stage ends when Σ (new term / ε)² is this part of the size.
    # A solve that only serves to select stops at a residual of this many ε, or at this energy.
    rough_residual_ratio: float = 10
    largest_rough_residual: float = 3e-3
    schedule_slack: tuple[float, float] = (1.1, 1.2)  # ε skips values closer than these factors.
    bisections: int = 10  # So many thresholds are tried where not all candidates fit in memory.
    least_guess_norm: float = 1e-3  # A guess with a smaller norm in a sector is not used there.
    searched_size: int = 2000  # Up to this size, a stage's last solve makes random restarts too.
    symmetry_noise: float = 1e-9  # Integrals below this energy do not join two sectors.

    # The descent to the lowest determinants begins from `descent_starts` determinants, and takes
    # `descent_steps` single excitations in `most_sectors` sectors and one more for each root.
    descent_starts: int = 16
    descent_steps: int = 12
    most_sectors: int = 32
    spare_roots: int = 8  # So many extra candidate roots are shared between the sectors,
    least_spare_roots: int = 2  # and each sector gets at least so many.
    most_partners: int = 600  # A sector starts with at most this many spin partners,
    neighbours: int = 8  # and with this many coupled determinants for each low one.
    finest_neighbour: float = 1e-4  # Their elements exceed this fraction of the largest integral.
    search_size: int = 20_000  # Candidate roots may fill this size, whatever `max_determinants`.

    # A loose full CI gives extra starts in local or weakly coupled orbitals, up to this size.
    full_ci_size: int = 200_000
    full_ci_epsilon: float = 1e-4  # It is converged as for a selection at this energy.
    full_ci_leading: float = 0.03  # Coefficients above this fraction of the largest are taken,
    full_ci_starts: int = 200  # up to this many for each state.
    # Orbitals count as local if single excitations exceed doubles by this factor. An ion or a
    # triplet in the orbitals of its molecule gives 1 to 3.
    local_ratio: float = 10
    # Couplings between orbitals, as fractions of the median orbital's strongest one.
    strong_coupling: float = 0.5
    weak_coupling: float = 0.02
    negligible_coupling: float = 1e-4

    # A root's exact energy lies below its variational one by this range of multiples of its PT2
    # correction. The range is wider in spaces below `early_size`.
    gain_range: tuple[float, float] = (0.9, 1.25)
    early_gain_range: tuple[float, float] = (0.8, 1.7)
    early_size: int = 3000
    pruning_epsilon: float = 1 / 30  # That PT2 correction is screened at this fraction of ε.
    energy_tie: float = 1e-6  # Candidate roots within this energy of the cut are kept.
    leading: float = 0.3  # Pruning keeps all coefficients above this fraction of the largest.

    # Semistochastic PT2. A change here needs a new SAMPLING_VERSION in perturbation.py.
    deterministic_split: float = 0.1  # Terms above this times the median |c| are summed in full.
    zero_coefficient: float = 1e-12  # Smaller coefficients do not count for that median.
    pilot_batches: int = 8  # These size the sample, and are then discarded.
    batches: int = 16
    least_sample: int = 40  # A pilot's batch has this size, or `pilot_fraction` of the space.
    pilot_fraction: float = 1 / 512
    largest_sample_growth: float = 8  # A batch that grows by this factor gets another pilot.
    # The sample is sized for this fraction of `target_error`. Sampling again after a miss would
    # bias the error estimate, so misses must be rare.
    error_margin: float = 0.6


SETTINGS = SelectionSettings()
