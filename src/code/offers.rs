//! What codes, spread or not, and conventional layouts make of disks of given sizes.
//!
//! Amounts "in disks" are multiples of the smallest disk. A rebuild is that of the largest disk
//! of a full pool, by drives that all have the same speed and nothing else to do.

use serde::Serialize;

use super::advice::{Advice, Choice, ranked};
use super::analysis::choose;
use super::spread::{journal_code, room_on};
use super::{Code, CodeError};

/// A spread code with more slots than this would gain under 1% of space.
const MAX_SPREAD_SLOTS: usize = 16;
/// A spread code is preferred, for its fast rebuild, if it has this part of the most space.
const NEARLY_AS_LARGE: f64 = 0.9;
/// A smaller spread code is worth listing if one loss too many costs it this many times less.
const FAR_SAFER: f64 = 4.0;
/// The data disks in a dRAID group, where there are enough disks.
const DRAID_DATA: usize = 8;

/// A [`Choice`] on particular disks.
#[derive(Clone, Debug, Serialize)]
pub struct Offer {
    #[serde(flatten)]
    pub choice: Choice,
    /// Whether a stripe lies on only some of the disks, chosen anew each time.
    pub spread: bool,
    /// If spread: the usable space that leaves room to rebuild the largest disk.
    pub rebuildable_disks: Option<f64>,
    /// The time of a rebuild, where 1 is the time that a drive takes to write the smallest disk.
    pub rebuild_time_disks: f64,
    /// For a spread code: the part of the segments that one loss too many destroys, on average.
    pub segments_lost_one_more: Option<f64>,
    /// For a spread code: the lost disks that its journal survives.
    pub journal_tolerates: Option<usize>,
}

impl Offer {
    /// A layout that uses each disk as far as the smallest, and rebuilds onto one new disk.
    fn fixed(choice: Choice) -> Offer {
        Offer {
            choice,
            spread: false,
            rebuildable_disks: None,
            rebuild_time_disks: 1.0,
            segments_lost_one_more: None,
            journal_tolerates: None,
        }
    }

    /// Whether this offer makes `other` not worth listing.
    pub fn rivals(&self, other: &Offer) -> bool {
        let price = |offer: &Offer| offer.segments_lost_one_more.unwrap_or(0.0);
        self.spread == other.spread
            && price(self) <= FAR_SAFER * price(other)
            && self.choice.rivals(&other.choice)
            && self.rebuild_time_disks <= other.rebuild_time_disks
    }
}

/// Everything that `plan` compares.
pub struct Offers {
    /// Codes with a slot for each disk, most usable space first.
    pub fixed: Vec<Offer>,
    /// Codes with fewer slots than there are disks, most usable space first.
    pub spread: Vec<Offer>,
    /// Parity and mirrors.
    pub baselines: Vec<Offer>,
    reserve: usize,
}

impl Offers {
    /// The ways to survive any loss of `tolerate` among disks of these sizes. Spread layouts
    /// keep back the room to rebuild the `reserve` largest disks.
    pub fn new(sizes: &[u64], tolerate: usize, reserve: usize) -> Result<Offers, CodeError> {
        let advice = Advice::new(sizes.len(), tolerate)?;
        let mut sizes: Vec<u64> = sizes.iter().map(|&size| size.max(1)).collect();
        sizes.sort_unstable_by(|a, b| b.cmp(a));
        let disks = Disks { sizes, reserve };
        let slots = (tolerate + 1).max(3)..=disks.most_slots().min(MAX_SPREAD_SLOTS);
        let codes = slots.flat_map(|slots| ranked(slots, tolerate));
        let mut spread: Vec<_> = codes.map(|(code, c)| disks.spread_code(&code, c)).collect();
        spread.sort_by(most_space_first);

        let baselines = advice
            .baselines
            .into_iter()
            .map(|choice| disks.baseline(choice));
        let mut baselines: Vec<Offer> = baselines.collect();
        baselines.extend(disks.parity_disks(tolerate.max(1)));
        baselines.extend(disks.draid(tolerate.clamp(1, 3)));
        baselines.extend(disks.spread_mirrors(tolerate.max(1) + 1));
        Ok(Offers {
            fixed: advice.codes.into_iter().map(Offer::fixed).collect(),
            spread,
            baselines,
            reserve,
        })
    }

    /// The codes of both kinds, most usable space first, except that a spread code leads if it
    /// is nearly as large as the best. Only a spread code can keep a reserve.
    pub fn all_codes(&self) -> Vec<Offer> {
        let fixed = self.fixed.iter().filter(|_| self.reserve == 0);
        let mut codes: Vec<Offer> = self.spread.iter().chain(fixed).cloned().collect();
        codes.sort_by(most_space_first);
        if let Some(at) = codes.iter().position(|offer| offer.spread)
            && codes[at].choice.usable_disks >= NEARLY_AS_LARGE * codes[0].choice.usable_disks
        {
            codes[..=at].rotate_right(1);
        }
        codes
    }
}

fn most_space_first(a: &Offer, b: &Offer) -> std::cmp::Ordering {
    b.choice.usable_disks.total_cmp(&a.choice.usable_disks)
}

struct Disks {
    /// Largest first.
    sizes: Vec<u64>,
    reserve: usize,
}

impl Disks {
    fn count(&self) -> usize {
        self.sizes.len()
    }

    /// The widest stripe that leaves disks to rebuild onto.
    fn most_slots(&self) -> usize {
        self.count().saturating_sub(self.reserve.max(1))
    }

    fn in_disks(&self, bytes: u64) -> f64 {
        bytes as f64 / self.sizes[self.count() - 1] as f64
    }

    /// A layout that spreads stripes of `slots` copies, each worth `data` slots of data.
    fn spread(&self, mut choice: Choice, slots: usize, data: f64) -> Offer {
        let usable = |reserve: usize| data * self.in_disks(room_on(&self.sizes[reserve..], slots));
        let room = room_on(&self.sizes, slots);
        let held: Vec<f64> =
            (self.sizes.iter().map(|&size| self.in_disks(size.min(room)))).collect();
        let (lost, survivors) = (held[0], &held[1..]);
        // A drive helps as often as it holds a share. A drive that is in every seating cannot
        // take a rebuilt share.
        let takers = self.sizes[1..].iter().filter(|&&size| size < room).count();
        let busiest = (2.0 / survivors.len() as f64)
            .max(survivors[0] / survivors.iter().sum::<f64>())
            .max(1.0 / takers.max(1) as f64);
        choice.usable_disks = usable(self.reserve);
        choice.helpers = survivors.len();
        choice.rebuild_reads_disks = lost;
        // Among many seatings, some seating puts a fatal set of slots on the lost disks.
        if choice.survives_one_more < 1.0 {
            (choice.survives_one_more, choice.chance_exact) = (0.0, false);
        }
        Offer {
            spread: true,
            rebuildable_disks: Some(usable(self.reserve.max(1))),
            rebuild_time_disks: lost * busiest,
            ..Offer::fixed(choice)
        }
    }

    fn spread_code(&self, code: &Code, choice: Choice) -> Offer {
        let (slots, lost) = (code.placement().disks(), choice.tolerates + 1);
        let all_seated = choose(slots, lost) / choose(self.count(), lost);
        let data = choice.usable_disks;
        Offer {
            segments_lost_one_more: Some(all_seated * (1.0 - choice.survives_one_more)),
            journal_tolerates: journal_code(code).tolerates(&vec![true; slots]),
            ..self.spread(choice, slots, data)
        }
    }

    fn spread_mirrors(&self, ways: usize) -> Option<Offer> {
        (ways <= self.most_slots()).then(|| self.spread(Choice::mirrors(ways, ways), ways, 1.0))
    }

    /// Mirrors are made of disks of like sizes. Parity uses each disk as far as the smallest.
    fn baseline(&self, mut choice: Choice) -> Offer {
        let ways = choice.tolerates + 1;
        if choice.helpers > 1 {
            return Offer::fixed(choice);
        }
        let sets = self.sizes.chunks_exact(ways);
        choice.usable_disks = sets.map(|set| self.in_disks(set[ways - 1])).sum();
        choice.rebuild_reads_disks = self.in_disks(self.sizes[ways - 1]);
        Offer {
            rebuild_time_disks: choice.rebuild_reads_disks,
            ..Offer::fixed(choice)
        }
    }

    /// With unequal disks: the largest hold the parity, and the others are used in full.
    fn parity_disks(&self, parity: usize) -> Option<Offer> {
        let data = &self.sizes[parity..];
        let mut choice = Choice::reed_solomon("parity disks", self.count(), parity);
        choice.usable_disks = data.iter().map(|&size| self.in_disks(size)).sum();
        choice.rebuild_reads_disks = choice.usable_disks;
        (data[0] > data[data.len() - 1]).then(|| Offer {
            rebuild_time_disks: self.in_disks(data[0]),
            ..Offer::fixed(choice)
        })
    }

    /// Spread parity on equal parts of the disks. Each byte rebuilt is `data` reads and a write.
    fn draid(&self, parity: usize) -> Option<Offer> {
        let data = self.most_slots().checked_sub(parity).filter(|&d| d > 1)?;
        let (data, count) = (data.min(DRAID_DATA), self.count());
        let usable = |spares: usize| ((count - spares) * data) as f64 / (data + parity) as f64;
        let mut choice = Choice::reed_solomon("dRAID", data + parity, parity);
        (choice.usable_disks, choice.helpers) = (usable(self.reserve), count - 1);
        Some(Offer {
            spread: true,
            rebuildable_disks: Some(usable(self.reserve.max(1))),
            rebuild_time_disks: (data + 1) as f64 / (count - 1) as f64,
            ..Offer::fixed(choice)
        })
    }
}
