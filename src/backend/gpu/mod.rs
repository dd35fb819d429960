//! The GPU backend.

mod adapter;

pub(crate) use adapter::{Adapter, adapters, choose, hardware};

use crate::error::{Error, Result};
use crate::posterior::{Backend, Problem, Solver};

pub(crate) struct Gpu;

impl Gpu {
    pub(crate) fn open(adapter: &Adapter) -> Result<Self> {
        Err(Error::Gpu(format!("{adapter}: the shaders are not built yet; use --backend cpu")))
    }
}

impl Backend for Gpu {
    fn name(&self) -> &'static str {
        "gpu"
    }
    fn device(&self) -> String {
        String::new()
    }
    fn prepare(&self, _: &Problem) -> Result<std::sync::Arc<dyn Solver>> {
        Err(Error::Gpu(String::new()))
    }
}
