//! [`Kind`] without its types, so that one loop can go over devices of all kinds.

use std::any::{Any, TypeId};
use std::sync::Arc;

use super::{GuestNeeds, Kind, OpenError, Site};
use crate::{Error, Model, Virtio, VirtioBus};

/// The [`Kind::Resource`] of some kind.
pub type AnyResource = Box<dyn Any + Send>;

/// A device on its bus.
pub struct Handle {
    pub device: Arc<Virtio<dyn Model>>,
    /// The same, for a downcast to the `Virtio` of its own model.
    pub typed: Arc<dyn Any + Send + Sync>,
}

/// The [`Kind::Model`] of some kind.
pub trait AnyModel {
    fn attach(self: Box<Self>, bus: &mut VirtioBus) -> Result<Handle, Error>;
}

impl<M: Model> AnyModel for M {
    fn attach(self: Box<Self>, bus: &mut VirtioBus) -> Result<Handle, Error> {
        let device = bus.attach(*self)?;
        Ok(Handle {
            device: device.clone(),
            typed: device,
        })
    }
}

/// The methods are those of [`Kind`]. A resource of another kind counts as one that is not open.
pub trait AnyKind {
    fn kind(&self) -> TypeId;
    fn kind_name(&self) -> &'static str;
    fn device_id(&self) -> Option<&str>;
    fn is_root_device(&self) -> bool;
    fn open_any(&self) -> Result<AnyResource, OpenError>;
    fn add_any_needs(&self, resource: Option<&AnyResource>, index: usize, needs: &mut GuestNeeds);
    fn build_any(
        &self,
        resource: Option<AnyResource>,
        site: &mut Site,
    ) -> Result<Box<dyn AnyModel>, OpenError>;
}

impl<K: Kind> AnyKind for K {
    fn kind(&self) -> TypeId {
        TypeId::of::<K>()
    }

    fn kind_name(&self) -> &'static str {
        K::NAME
    }

    fn device_id(&self) -> Option<&str> {
        self.id()
    }

    fn is_root_device(&self) -> bool {
        self.is_root()
    }

    fn open_any(&self) -> Result<AnyResource, OpenError> {
        Ok(Box::new(self.open()?))
    }

    fn add_any_needs(&self, resource: Option<&AnyResource>, index: usize, needs: &mut GuestNeeds) {
        needs.drivers.extend(K::DRIVERS);
        if let Some(resource) = resource.and_then(|resource| resource.downcast_ref()) {
            self.add_needs(resource, index, needs);
        }
    }

    fn build_any(
        &self,
        resource: Option<AnyResource>,
        site: &mut Site,
    ) -> Result<Box<dyn AnyModel>, OpenError> {
        let resource = resource
            .and_then(|resource| resource.downcast().ok())
            .ok_or(OpenError::NotOpen(K::NAME))?;
        Ok(Box::new(self.build(*resource, site)?))
    }
}
