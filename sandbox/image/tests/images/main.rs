//! Images, hostile ones included, judged by what `fsck.erofs` finds in the filesystem that they
//! become.

mod archives;
mod cache;
mod documents;
mod kit;
mod layers;
mod registry;
mod tar_formats;
