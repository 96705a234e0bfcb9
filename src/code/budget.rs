//! A limit on the work of a search.

/// The steps that a search may still take.
pub(super) struct Budget(usize);

impl Budget {
    pub fn new(steps: usize) -> Self {
        Self(steps)
    }

    /// Takes `steps`, and tells whether the search may go on.
    pub fn spend(&mut self, steps: usize) -> bool {
        self.0 = self.0.saturating_sub(steps);
        !self.is_spent()
    }

    /// Whether the search was cut short, so that finding nothing proves nothing.
    pub fn is_spent(&self) -> bool {
        self.0 == 0
    }
}
