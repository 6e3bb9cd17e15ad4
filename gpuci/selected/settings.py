"""The constants that change what `select` and `pt2` return."""

from dataclasses import dataclass, replace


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
    least_guess_norm: float = 1e-3  # A guess with a smaller norm in a sector is not used there.
    searched_size: int = 2000  # Up to this size, a stage's last solve makes random restarts too.
    symmetry_noise: float = 1e-9  # Integrals below this energy do not join two sectors.

    descent_width: int = 12  # A start with too few states is filled from so many excitations.

    # The search makes waves of `starts_per_wave` mean-field solutions. It stops after `idle_waves`
    # in a row bring no contender, or after `most_waves`. One wave is enough if the gap above the
    # wanted states is `clear_gap` times the mean repulsion of two electrons. A smaller gap suggests
    # open d shells, whose states one wave may miss.
    starts_per_wave: int = 18
    unrelaxed_starts: int = 6  # A wave also has so many determinants of the given orbitals.
    lowest_singles: int = 4  # A new best solution adds so many single excitations for each Sz.
    idle_waves: int = 3
    clear_gap: float = 0.4
    most_waves: int = 10
    unsearched_epsilon: float = 0.2  # Above this fraction of the largest integral, ε has no search.
    # A coarse ε misranks states, so contestants grow at `search_epsilon` or less until they are as
    # large as a selection at ε usually is, which is `size_times_epsilon` / ε.
    search_epsilon: float = 1e-4
    size_times_epsilon: float = 10
    random_starts: float = 0.3  # This fraction is random, and the rest excite earlier solutions,
    excitation_depth: float = 2.5  # on average this many orbitals away from the HOMO and LUMO.
    flipping_starts: float = 0.25  # This fraction of the latter flips a group of spins instead.
    parent_rank: float = 7  # The solution that is excited is, on average, this far from the best.
    further_excitations: float = 0.9  # These are the means of the number of further excitations,
    spin_flips: float = 1.2  # and of the spin flips of a random start.
    level_noise: tuple[float, float] = (0.1, 3)  # Its noise is this times the spread of the levels.
    momentum: float = 0.7  # A mean-field step repeats this fraction of the one before.
    mean_field_steps: int = 36
    mean_field_tolerance: float = 4e-6  # This energy is a fraction of the largest integral,
    first_threshold: float = 1e-2  # and so is the first guess at a contestant's ε.
    most_partners: int = 13_000  # With a given spin, no start has more spin arrangements.
    roots_per_start: int = 3  # A contestant follows `nroots` roots, but at most so many,
    first_size: int = 40  # and begins with this size for each.
    # Contestants grow until they are decided, up to the cap but within these sizes.
    least_search_size: int = 3000
    most_search_size: int = 100_000
    search_budget: int = 30_000  # A round has this size in all, or `least_contestants` spare ones.
    least_contestants: int = 3
    extra_places: int = 2  # It takes so many more contestants in either case.
    # Half of its places prefer states whose occupations or Sz differ from all the others' by this.
    moved_electrons: float = 0.75
    combined_losers: int = 6  # Below `early_size`, so many that drop out are tried in combination.
    largest_correction: float = 2  # In small spaces, PT2 counts up to this multiple of the median.
    drift_factor: float = 1.5  # An energy may yet fall by this multiple of its last fall,
    first_margin: float = 0.6  # or at the first size by this multiple of that median.
    # A state is the same as others with this weight in their span, and surely new with that.
    same_state: float = 0.7
    new_state: float = 0.2
    spare_roots: int = 2  # The winners' sectors follow so many more roots, or one for one root.

    # A lattice with at least so many sites for each electron starts from its one-electron states,
    # if those reach at most `most_dilute_size` determinants, and their largest coefficient times
    # the largest integral is at least `dilute_resolution` times ε.
    sites_per_electron: int = 8
    most_dilute_size: int = 4_000_000
    dilute_resolution: float = 5

    # Selection by size grows a space by this factor, choosing from `oversampling` times as many.
    growth: float = 3
    oversampling: float = 2
    enough_fraction: float = 0.7  # This fraction of a wanted number of determinants will do.
    # At the cap, growing and trimming is repeated until it replaces less than this fraction.
    settled_fraction: float = 0.03
    most_refinements: int = 12

    # A root's exact energy lies below its variational one by this range of multiples of its PT2
    # correction. The range is wider in spaces below `early_size`.
    gain_range: tuple[float, float] = (0.9, 1.25)
    early_gain_range: tuple[float, float] = (0.8, 1.7)
    early_size: int = 3000
    pruning_epsilon: float = 1 / 30  # That PT2 correction is screened at this fraction of ε.
    energy_tie: float = 1e-6  # Candidate roots within this energy of the cut are kept.
    leading: float = 0.3  # Pruning keeps all coefficients above this fraction of the largest.

    # A root is far from converged if PT2 exceeds this fraction of its correlation energy so far.
    far_fraction: float = 0.25
    doubt_sample: int = 10_000  # That correction is sampled, at the cost of a space of this size.
    impure_spin: float = 0.1  # A note is made if ⟨S²⟩ is this far from any S(S+1).

    # Orbitals are optimised at sizes from `first_rotation_size` for each root to this one.
    first_rotation_size: int = 30
    most_rotation_size: int = 30_000
    # The energy has local minima, so up to `attempt_size` for each root there are `attempts`: from
    # the given orbitals, from natural ones, and from ones turned by about `attempt_angle` radians.
    attempts: int = 5
    attempt_size: int = 1200
    attempt_angle: float = 0.03
    # Up to `early_size` and above it, selection and rotation take so many turns at each size,
    rotation_cycles: tuple[int, int] = (8, 2)
    rotation_steps: tuple[int, int] = (8, 12)  # and a rotation has at most so many steps.
    rotation_settled: float = 0.2  # A turn's selection ends when it replaces less than this.
    rotation_epsilon: float = 3e-5  # The CI vectors are converged as for a selection at this ε.
    # These energies are fractions of the largest integral. They are the gains at which a rotation
    # and the turns stop, and the least curvature that scales an angle.
    rotation_tolerance: float = 1e-6
    cycle_tolerance: float = 1e-5
    least_curvature: float = 1e-4
    smaller_stages: tuple[int, ...] = (2, 4, 8)  # The final space is also trimmed by these factors.

    # A series that ends below this size is checked in a space up to `checking_growth` times larger.
    checked_size: tuple[int, int] = (3000, 50_000)  # The second is for lattices, with short rows.
    checking_growth: float = 9

    # These are the parts of an extrapolation's error, which docs/theory.md lists.
    scatter_factor: float = 1.5  # The fit's own error rests on very few points.
    extrapolated_part: float = 0.35  # This is a fraction of the way from the best point.
    higher_orders: tuple[float, float] = (0.03, 1)  # Times the least PT2; with a close state.
    hidden_gap: float = 0.05  # ε counts with the factor ε / `hidden_gap`, or with `least_hidden`.
    least_hidden: float = 0.02
    # If a variational energy lacks less than this part of the least PT2, so much of that ε counts.
    checked_part: float = 0.2
    changed_state_part: float = 0.3  # This is a fraction of the spread of the points.
    # Points are off a line if their scatter or bend is this fraction of the least PT2, if the
    # slope is this steep, or if a state has less than this weight in those of another space.
    largest_bend: float = 0.5
    steepest_line: float = 0.7
    steady_weight: float = 0.5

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

    def in_unit(self, unit: float) -> "SelectionSettings":
        """Return the settings of a selection for integrals whose `Tables.unit` this is."""
        return replace(
            self,
            smallest_epsilon=unit * self.smallest_epsilon,
            largest_rough_residual=unit * self.largest_rough_residual,
            search_epsilon=unit * self.search_epsilon,
            size_times_epsilon=unit * self.size_times_epsilon,
            energy_tie=unit * self.energy_tie,
            rotation_epsilon=unit * self.rotation_epsilon,
        )


SETTINGS = SelectionSettings()
