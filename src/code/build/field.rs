//! Small finite fields, for the geometries. The codec has its own GF(2^8).

/// The prime of which `order` is a power.
fn characteristic(order: usize) -> Option<usize> {
    let prime = (2..=order).find(|&divisor| order.is_multiple_of(divisor))?;
    (prime.pow(order.ilog(prime)) == order).then_some(prime)
}

pub fn is_prime_power(order: usize) -> bool {
    characteristic(order).is_some()
}

/// GF(p^k). An element is a polynomial over GF(p), stored as the digits of a number in base p.
pub struct Field {
    prime: usize,
    order: usize,
    /// The powers of a primitive element, and the inverse of that table.
    powers: Vec<usize>,
    logarithms: Vec<usize>,
}

impl Field {
    /// The field of this order, if there is one.
    pub fn new(order: usize) -> Option<Self> {
        let prime = characteristic(order)?;
        let mut field = Self {
            prime,
            order,
            powers: Vec::new(),
            logarithms: vec![0; order],
        };
        field.powers = (1..order).find_map(|reduction| field.primitive_powers(reduction))?;
        for (exponent, &power) in field.powers.iter().enumerate() {
            field.logarithms[power] = exponent;
        }
        Some(field)
    }

    /// The powers of x when x^k = `reduction`, if they run through all nonzero elements.
    fn primitive_powers(&self, reduction: usize) -> Option<Vec<usize>> {
        let times_x = |&element: &usize| {
            let shifted = element * self.prime;
            let carries = 0..shifted / self.order;
            Some(carries.fold(shifted % self.order, |sum, _| self.add(sum, reduction)))
        };
        let mut powers: Vec<_> = std::iter::successors(Some(1), times_x)
            .take(self.order)
            .collect();
        (powers.pop() == Some(1) && !powers[1..].contains(&1)).then_some(powers)
    }

    pub fn order(&self) -> usize {
        self.order
    }

    fn add(&self, a: usize, b: usize) -> usize {
        let places = std::iter::successors(Some(1), |place| Some(place * self.prime));
        let digit_sum = |place| (a / place + b / place) % self.prime * place;
        places
            .take_while(|&place| place < self.order)
            .map(digit_sum)
            .sum()
    }

    fn mul(&self, a: usize, b: usize) -> usize {
        if a == 0 || b == 0 {
            return 0;
        }
        self.powers[(self.logarithms[a] + self.logarithms[b]) % self.powers.len()]
    }

    pub fn dot(&self, a: &[usize], b: &[usize]) -> usize {
        a.iter()
            .zip(b)
            .fold(0, |sum, (&a, &b)| self.add(sum, self.mul(a, b)))
    }

    /// Every vector of this dimension, in lexicographic order.
    pub fn vectors(&self, dimension: u32) -> Vec<Vec<usize>> {
        let digits = |index: usize| {
            (0..dimension)
                .rev()
                .map(|place| index / self.order.pow(place) % self.order)
                .collect()
        };
        (0..self.order.pow(dimension)).map(digits).collect()
    }

    /// One vector on each line through the origin. Those that start with 1 come first.
    pub fn directions(&self, dimension: u32) -> Vec<Vec<usize>> {
        let mut vectors = self.vectors(dimension);
        vectors.retain(|vector| vector.iter().find(|&&x| x != 0) == Some(&1));
        vectors.sort_by_key(|vector| vector[0] == 0);
        vectors
    }
}
