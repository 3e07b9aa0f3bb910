//! Which credentials share a login, and which logins carry over from the last load.

use std::collections::HashMap;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::token::{Keeper, Plan};

#[derive(Clone)]
pub struct Tokens {
    pub keeper: Arc<Keeper>,
    /// Given to the keeper only once the whole config has proved valid.
    pub plan: Arc<Plan>,
}

#[derive(Default)]
pub struct Logins {
    /// By what the tokens are for. Credentials that agree on that but differ in, say, their secret get a keeper
    /// each, and share a record as two processes would.
    keepers: HashMap<String, Vec<Tokens>>,
    /// The turns of `serial` recipes, by account.
    turns: HashMap<String, Arc<tokio::sync::Mutex<()>>>,
}

impl Logins {
    pub fn all(&self) -> impl Iterator<Item = &Tokens> {
        self.keepers.values().flatten()
    }

    pub fn tokens(&mut self, plan: Plan, earlier: Option<&Self>) -> Tokens {
        let known = self.keepers.entry(plan.id.clone()).or_default();
        if let Some(same) = known.iter().find(|tokens| tokens.plan.settings == plan.settings) {
            return same.clone();
        }
        let kept = earlier.and_then(|earlier| earlier.keepers.get(&plan.id)?.get(known.len()));
        let plan = Arc::new(plan);
        let keeper = kept.map_or_else(|| Keeper::new(plan.clone()), |kept| kept.keeper.clone());
        known.push(Tokens { keeper, plan });
        known[known.len() - 1].clone()
    }

    pub fn turn(&mut self, account: String, earlier: Option<&Self>) -> Arc<tokio::sync::Mutex<()>> {
        let kept = earlier.and_then(|earlier| earlier.turns.get(&account)).cloned();
        self.turns.entry(account).or_insert_with(|| kept.unwrap_or_default()).clone()
    }
}

/// A digest of named parts. Records are found by it, so what goes into one is part of the stored format.
#[derive(Clone, Default)]
pub struct Identity(Sha256);

impl Identity {
    pub fn add(&mut self, name: &str, value: impl AsRef<[u8]>) {
        for part in [name.as_bytes(), value.as_ref()] {
            self.0.update((part.len() as u64).to_be_bytes());
            self.0.update(part);
        }
    }

    pub fn bytes(self) -> [u8; 32] {
        self.0.finalize().into()
    }

    pub fn hex(self) -> String {
        hex::encode(self.bytes())
    }
}
