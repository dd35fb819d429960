//! Chunks compressed with gzip, inflated by several threads. The library would use one.

use std::ops::Range;
use std::sync::Mutex;

use bytemuck::Pod;
use flate2::{Decompress, FlushDecompress, Status};
use hdf5::filters::Filter;
use hdf5::{Dataset, H5Type};
use hdf5_sys::h5::{herr_t, hsize_t};
use hdf5_sys::h5i::hid_t;
use hdf5_sys::h5p::H5P_DEFAULT;

use crate::io::array::{Region, offsets, strides};
use crate::io::limits::volume;

/// The most that all threads together hold of inflated chunks.
const HELD_BYTES: u64 = 64 << 20;

/// A thread is worth starting for this many bytes.
const BYTES_PER_THREAD: usize = 1 << 18;

#[allow(unsafe_code)]
unsafe extern "C" {
    // The `hdf5` crates do not declare it.
    fn H5Dget_chunk_storage_size(
        dataset: hid_t,
        corner: *const hsize_t,
        bytes: *mut hsize_t,
    ) -> herr_t;
}

/// Reads a chunk as it is stored. `None` unless it is there, of up to `most` bytes, and passed every filter.
#[allow(unsafe_code)]
fn read_stored(
    dataset: &Dataset,
    corner: &[hsize_t],
    most: usize,
    out: &mut Vec<u8>,
) -> Option<()> {
    assert_eq!(corner.len(), dataset.ndim());
    let (id, corner, mut bytes, mut skipped) = (dataset.id(), corner.as_ptr(), 0, 0);
    // SAFETY: the handle is open and the library's lock is held for both calls, `corner` has an
    // entry for each axis, and `out` has the size that the library has just asked for.
    let status = hdf5::sync::sync(|| unsafe {
        if H5Dget_chunk_storage_size(id, corner, &mut bytes) < 0
            || !(1..=most as u64).contains(&bytes)
        {
            return -1;
        }
        out.resize(bytes as usize, 0);
        let buffer = out.as_mut_ptr().cast();
        #[cfg(hdf5_2)]
        return hdf5_sys::h5d::H5Dread_chunk(
            id,
            H5P_DEFAULT,
            corner,
            &mut skipped,
            buffer,
            &mut out.len(),
        );
        #[cfg(not(hdf5_2))]
        return hdf5_sys::h5d::H5Dread_chunk(id, H5P_DEFAULT, corner, &mut skipped, buffer);
    });
    (status >= 0 && skipped == 0).then_some(())
}

/// Undoes the filter that stores the first bytes of all values, then their second bytes, and so on.
fn unshuffle<const SIZE: usize>(planes: &[u8], values: &mut [u8]) {
    let values = values.as_chunks_mut::<SIZE>().0;
    let count = values.len();
    let planes: [&[u8]; SIZE] = std::array::from_fn(|byte| &planes[byte * count..][..count]);
    for (index, value) in values.iter_mut().enumerate() {
        *value = std::array::from_fn(|byte| planes[byte][index]);
    }
}

pub(super) struct Deflated {
    chunk: Vec<usize>,
    shuffled: bool,
    threads: usize,
}

impl Deflated {
    /// `None` if the dataset is stored in any other way.
    pub(super) fn of(dataset: &Dataset, threads: usize) -> Option<Self> {
        let shuffled = match dataset.filters()[..] {
            [Filter::Deflate(_)] => false,
            [Filter::Shuffle, Filter::Deflate(_)] => true,
            _ => return None,
        };
        let chunk = dataset.chunk().filter(|chunk| chunk.len() == dataset.ndim())?;
        let bytes = volume(&chunk).checked_mul(dataset.dtype().ok()?.size() as u64)?;
        let room = HELD_BYTES.checked_div(bytes).filter(|&room| room > 0)?;
        Some(Self { chunk, shuffled, threads: threads.clamp(1, room as usize) })
    }

    /// The values of a chunk, given room for its stored bytes and its shuffled ones.
    fn inflate<T: Pod>(
        &self,
        dataset: &Dataset,
        corner: &[hsize_t],
        [stored, planes]: &mut [Vec<u8>; 2],
        values: &mut [T],
    ) -> Option<()> {
        let bytes = bytemuck::cast_slice_mut::<_, u8>(values);
        read_stored(dataset, corner, 2 * bytes.len() + 1024, stored)?;
        let inflate_to = |out: &mut [u8]| {
            let mut stream = Decompress::new(true);
            let status = stream.decompress(stored, out, FlushDecompress::Finish).ok()?;
            (status == Status::StreamEnd && stream.total_out() == out.len() as u64).then_some(())
        };
        let unshuffle = match size_of::<T>() {
            2 if self.shuffled => unshuffle::<2>,
            4 if self.shuffled => unshuffle::<4>,
            8 if self.shuffled => unshuffle::<8>,
            _ => return inflate_to(bytes),
        };
        planes.resize(bytes.len(), 0);
        inflate_to(planes)?;
        unshuffle(planes, bytes);
        Some(())
    }

    /// Copies what the chunk at `corner` has of `region`.
    fn place<T: Copy>(
        &self,
        corner: &[usize],
        values: &[T],
        region: &[Range<usize>],
        out: &mut [T],
    ) {
        let shared =
            region.iter().zip(corner).zip(&self.chunk).map(|((range, &start), length)| {
                range.start.max(start)..range.end.min(start + length)
            });
        let shared: Region = shared.collect();
        // The shared part is cut into runs that are contiguous on both sides.
        let is_whole =
            |axis: usize| [self.chunk[axis], region[axis].len()] == [shared[axis].len(); 2];
        let cut = (0..shared.len()).rfind(|&axis| !is_whole(axis)).unwrap_or(0);
        let run: usize = shared[cut..].iter().map(Range::len).product();
        let starts = |origin: &[usize], shape: &[usize]| {
            let firsts = shared.iter().zip(origin).enumerate().map(|(axis, (range, origin))| {
                let end = if axis < cut { range.end } else { range.start + 1 };
                range.start - origin..end - origin
            });
            offsets(&firsts.collect::<Region>(), &strides(shape))
        };
        let (origin, shape): (Vec<_>, Vec<_>) =
            region.iter().map(|range| (range.start, range.len())).unzip();
        for (from, to) in starts(corner, &self.chunk).into_iter().zip(starts(&origin, &shape)) {
            out[to..to + run].copy_from_slice(&values[from..from + run]);
        }
    }

    /// The values of `region` in row-major order. `None` if they are not stored as `T`, or if a chunk
    /// is missing or anything but sound: the library knows what to make of that.
    pub(super) fn read<T: H5Type + Pod + Send>(
        &self,
        dataset: &Dataset,
        region: &[Range<usize>],
    ) -> Option<Vec<T>> {
        dataset.dtype().ok().filter(|dtype| dtype.is::<T>())?;
        let length: usize = region.iter().map(Range::len).product();
        let spans = region
            .iter()
            .zip(&self.chunk)
            .map(|(range, &length)| range.start / length..range.end.div_ceil(length));
        let spans: Region = spans.collect();
        let chunks = if length == 0 { 0 } else { spans.iter().map(Range::len).product() };
        let corner_of = |mut index: usize| {
            let mut corner = self.chunk.clone();
            for (entry, span) in corner.iter_mut().zip(&spans).rev() {
                (*entry, index) = (*entry * (span.start + index % span.len()), index / span.len());
            }
            corner
        };
        let (waiting, out) = (Mutex::new(0..chunks), Mutex::new(vec![T::zeroed(); length]));
        let next = || waiting.lock().ok()?.next();
        let serve = || {
            let (mut room, mut values) =
                (Default::default(), vec![T::zeroed(); self.chunk.iter().product()]);
            while let Some(corner) = next().map(corner_of) {
                let wide: Vec<_> = corner.iter().map(|&entry| entry as hsize_t).collect();
                self.inflate(dataset, &wide, &mut room, &mut values)?;
                self.place(&corner, &values, region, &mut out.lock().ok()?);
            }
            Some(())
        };
        let threads = self.threads.min(chunks).min(length * size_of::<T>() / BYTES_PER_THREAD);
        std::thread::scope(|scope| {
            // If the system refuses a thread, the others do its share.
            let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, serve).ok();
            let others: Vec<_> = (1..threads).map_while(spawn).collect();
            others.into_iter().fold(serve(), |all, thread| all.and(thread.join().ok()?))
        })?;
        out.into_inner().ok()
    }
}

#[cfg(test)]
mod tests {
    use ndarray::{ArrayD, IxDyn, s};
    use proptest::prelude::*;

    use super::*;
    use crate::io::hdf5::hyperslab;

    const SHAPE: [usize; 3] = [9, 70, 300];

    fn stack<T: From<u8>>() -> ArrayD<T> {
        ArrayD::from_shape_fn(IxDyn(&SHAPE), |at| {
            T::from((at[0] * 89 + at[1] * 7 + at[2] * at[2]) as u8)
        })
    }

    fn reads_as_the_library<T>(
        values: ArrayD<T>,
        chunk: [usize; 3],
        shuffled: bool,
        region: &Region,
    ) where
        T: H5Type + Pod + Send + PartialEq,
    {
        let folder = tempfile::tempdir().unwrap();
        let file = hdf5::File::create(folder.path().join("stack.h5")).unwrap();
        let builder = file.new_dataset_builder().chunk(chunk);
        let builder = if shuffled { builder.shuffle() } else { builder };
        let dataset = builder.deflate(1).with_data(&values).create("counts").unwrap();
        file.flush().unwrap();
        let want = dataset.read_slice::<T, _, IxDyn>(hyperslab(region)).unwrap();
        let got = Deflated::of(&dataset, 3).unwrap().read::<T>(&dataset, region).unwrap();
        assert!(got == want.as_slice().unwrap());
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(12))]

        #[test]
        fn any_region_of_any_chunks_reads_as_with_the_library(
            chunk in (1..=9usize, 4..=70usize, prop::sample::select(vec![17, 64, 300, 300])),
            ends in prop::array::uniform3((0..3usize, 0..3usize)),
            shuffled: bool,
        ) {
            let chunk = chunk.into();
            let region = SHAPE.iter().zip(ends).map(|(length, (a, b))| a / 2 * length / 3..length - b / 2 * length / 4).collect();
            reads_as_the_library(stack::<u8>(), chunk, shuffled, &region);
            reads_as_the_library(stack::<u16>() * 251, chunk, shuffled, &region);
            reads_as_the_library(stack::<i32>() * -65_599, chunk, shuffled, &region);
            reads_as_the_library(stack::<f64>() / 7.0, chunk, shuffled, &region);
        }
    }

    #[test]
    fn missing_chunks_and_other_types_and_filters_are_left_to_the_library() {
        let folder = tempfile::tempdir().unwrap();
        let file = hdf5::File::create(folder.path().join("stack.h5")).unwrap();
        let builder = || file.new_dataset::<u16>().shape(SHAPE).chunk([1, 70, 300]).deflate(1);
        assert!(Deflated::of(&builder().fletcher32().create("summed").unwrap(), 2).is_none());
        let dataset = builder().fill_value(7u16).create("partial").unwrap();
        dataset.write_slice(stack::<u16>().slice(s![..8, .., ..]), s![..8, .., ..]).unwrap();
        file.flush().unwrap();
        let deflated = Deflated::of(&dataset, 2).unwrap();
        assert!(deflated.read::<u16>(&dataset, &[0..8, 0..70, 0..300]).is_some());
        assert!(deflated.read::<i16>(&dataset, &[0..8, 0..70, 0..300]).is_none());
        assert!(deflated.read::<u16>(&dataset, &[0..9, 0..70, 0..300]).is_none());
    }
}
