//! What a run has seen, to show that it proved something.

/// How writes ended.
#[derive(Debug, Default)]
pub(super) struct WriteTotals {
    pub(super) done: u64,
    pub(super) refused: u64,
    pub(super) unconfirmed: u64,
    pub(super) not_sent: u64,
    pub(super) abandoned: u64,
    pub(super) sent_again: u64,
    pub(super) applied_with_key: u64,
    pub(super) applied_without_catalog: u64,
    /// Their agent restarted while they were under way.
    pub(super) across_restarts: u64,
}

#[derive(Debug, Default)]
pub(super) struct Totals {
    /// The requests of polls that ended, each once however often it was sent.
    pub(super) transactions: u64,
    pub(super) values_checked: u64,
    /// Those of them that were read under a catalog.
    pub(super) by_catalog: u64,
    pub(super) liveness_checks: u64,
    pub(super) keyed_liveness_checks: u64,
    pub(super) attacks: u64,
    pub(super) master_reloads: u64,
    pub(super) master_restarts: u64,
    pub(super) agent_starts: u64,
    pub(super) swaps: u64,
    pub(super) backoff_checks: u64,
    pub(super) writes: WriteTotals,
}

impl Totals {
    pub(super) fn assert_everything_happened(&self) {
        let WriteTotals {
            done,
            refused,
            unconfirmed,
            not_sent,
            abandoned,
            sent_again,
            applied_with_key,
            applied_without_catalog,
            across_restarts,
        } = self.writes;
        let checks =
            [self.values_checked, self.by_catalog, self.liveness_checks, self.backoff_checks];
        let incidents = [self.master_reloads, self.master_restarts, self.agent_starts, self.swaps];
        let writes = [
            done,
            refused,
            unconfirmed,
            not_sent,
            abandoned,
            sent_again,
            applied_without_catalog,
            across_restarts,
        ];
        assert!(![&checks[..], &incidents, &writes].concat().contains(&0), "{self:?}");
        let with_keys = [self.keyed_liveness_checks, self.attacks, applied_with_key];
        assert!(cfg!(not(feature = "keys")) || !with_keys.contains(&0), "{self:?}");
    }
}
