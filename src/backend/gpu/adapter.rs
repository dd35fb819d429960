//! Finding and choosing adapters.

use std::fmt;

use wgpu::DeviceType;

use crate::error::{Error, Result};

pub(crate) struct Adapter {
    pub(super) adapter: wgpu::Adapter,
    info: wgpu::AdapterInfo,
}

impl Adapter {
    /// Whether it runs shaders on the processor.
    pub(crate) fn is_software(&self) -> bool {
        self.info.device_type == DeviceType::Cpu
    }
}

impl fmt::Display for Adapter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.info.device_type {
            DeviceType::DiscreteGpu => "discrete",
            DeviceType::IntegratedGpu => "integrated",
            DeviceType::VirtualGpu => "virtual",
            DeviceType::Cpu => "software",
            DeviceType::Other => "unknown kind",
        };
        write!(f, "{}, {}, {kind}", self.info.name, self.info.backend)
    }
}

/// Every adapter, the most promising first.
pub(crate) fn adapters() -> Vec<Adapter> {
    let mut descriptor = wgpu::InstanceDescriptor::new_without_display_handle();
    descriptor.flags = wgpu::InstanceFlags::empty();
    let descriptor = descriptor.with_env();
    let backends = descriptor.backends;
    let found = pollster::block_on(wgpu::Instance::new(descriptor).enumerate_adapters(backends));
    let mut adapters: Vec<_> =
        found.into_iter().map(|adapter| Adapter { info: adapter.get_info(), adapter }).collect();
    let order = [
        DeviceType::DiscreteGpu,
        DeviceType::IntegratedGpu,
        DeviceType::VirtualGpu,
        DeviceType::Other,
        DeviceType::Cpu,
    ];
    adapters.sort_by_key(|adapter| order.iter().position(|kind| *kind == adapter.info.device_type));
    adapters
}

/// The adapter that `auto` takes.
pub(crate) fn hardware() -> Option<Adapter> {
    adapters().into_iter().find(|adapter| !adapter.is_software())
}

/// The adapter with this number or this in its name, or else the most promising.
pub(crate) fn choose(device: Option<&str>) -> Result<Adapter> {
    let mut adapters = adapters();
    if adapters.is_empty() {
        return Err(Error::Gpu(
            "no GPU adapter was found; install the card's Vulkan driver, or use --backend cpu"
                .into(),
        ));
    }
    let device = device.unwrap_or("0");
    let named =
        |adapter: &Adapter| adapter.to_string().to_lowercase().contains(&device.to_lowercase());
    match device
        .parse()
        .ok()
        .filter(|&index| index < 64)
        .or_else(|| adapters.iter().position(named))
    {
        Some(index) if index < adapters.len() => Ok(adapters.swap_remove(index)),
        _ => {
            let known: Vec<_> = adapters
                .iter()
                .enumerate()
                .map(|(index, adapter)| format!("{index} ({adapter})"))
                .collect();
            Err(Error::Gpu(format!(
                "--device {device} matches no adapter; choose among {}",
                known.join(", ")
            )))
        }
    }
}
