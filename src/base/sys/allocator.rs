//! The allocator: mimalloc, behind a free list per worker and size class.
//!
//! A call makes dozens of allocations, most of them Pingora's. mimalloc reuses a block only after
//! the rest of its page, and by then the processor's cache has lost it. A list hands the same one
//! straight back, in a few inlined instructions, which is worth about 8% of calls.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::{self, NonNull};

use libmimalloc_sys::{mi_malloc, mi_zalloc};
use mimalloc::MiMalloc;

/// The size of Pingora's body buffer.
const BLOCK_BYTES_MAX: usize = 64 * 1024;
/// What `mi_malloc` gives unasked. Asking for an alignment would pad a block into the next class.
const ALIGN_MAX: usize = 16;
/// Sizes go up by 16 to 128 bytes, and from there in four steps to each doubling, as mimalloc's do.
const CLASSES: usize = 44;
/// With both of these, all the lists of a worker hold under 32 MiB.
const LIST_BLOCKS_MAX: usize = 1024;
const LIST_BYTES_MAX: usize = 1024 * 1024;

/// The global allocator of the `tollgate` program.
pub struct Recycler;

/// Free blocks of one class. Each begins with the address of the one below it.
struct FreeList {
    top: Cell<Option<NonNull<u8>>>,
    room: Cell<usize>,
}

thread_local! {
    static FREE_LISTS: [FreeList; CLASSES] =
        const { [const { FreeList { top: Cell::new(None), room: Cell::new(0) } }; CLASSES] };
}

/// For a thread that lasts as long as the process: what is on its lists is never freed.
pub fn enable_free_lists() {
    let sizes = (16..=BLOCK_BYTES_MAX).step_by(16);
    for class in sizes.filter_map(|size| Class::of(Layout::array::<u8>(size).ok()?)) {
        let room = LIST_BLOCKS_MAX.min(LIST_BYTES_MAX / class.size);
        class.with_list(|list| list.room.set(room));
    }
}

#[derive(Clone, Copy, PartialEq)]
struct Class {
    index: usize,
    /// Fits every layout of the class, and a pointer.
    size: usize,
}

impl Class {
    #[inline(always)]
    fn of(layout: Layout) -> Option<Self> {
        if layout.size() > BLOCK_BYTES_MAX || layout.align() > ALIGN_MAX {
            return None;
        }
        let last_byte = layout.size().checked_sub(1)?;
        let step_log = (last_byte | 64).ilog2() as usize - 2;
        let steps = last_byte >> step_log;
        Some(Self { index: (step_log - 4) * 4 + steps, size: (steps + 1) << step_log })
    }

    #[inline(always)]
    fn with_list<T>(self, work: impl FnOnce(&FreeList) -> T) -> Option<T> {
        FREE_LISTS.with(|lists| lists.get(self.index).map(work))
    }

    /// Never null, and the compiler can see that. With no failure to unwind from, it builds a boxed
    /// value in its box. Otherwise each of Pingora's futures, up to 11 KB, is copied from the stack.
    #[inline(never)]
    fn fresh_block(self) -> NonNull<u8> {
        // SAFETY: mimalloc takes any size.
        NonNull::new(unsafe { mi_malloc(self.size).cast() }).unwrap_or_else(|| out_of_memory())
    }
}

/// `handle_alloc_error` may be set to unwind, which an allocator must not.
#[cold]
fn out_of_memory() -> ! {
    let _ = rustix::io::write(std::io::stderr(), b"tollgate: out of memory\n");
    std::process::abort()
}

impl FreeList {
    #[inline(always)]
    fn take(&self) -> Option<NonNull<u8>> {
        let block = self.top.get()?;
        // SAFETY: `put` wrote the link, and nothing has touched the block since.
        self.top.set(unsafe { block.cast().read() });
        self.room.set(self.room.get() + 1);
        Some(block)
    }

    /// `None` if the list is full.
    ///
    /// # Safety
    /// `block` must be of this list's class, and no longer in use.
    #[inline(always)]
    unsafe fn put(&self, block: NonNull<u8>) -> Option<()> {
        self.room.set(self.room.get().checked_sub(1)?);
        // SAFETY: a block of any class fits a pointer.
        unsafe { block.cast().write(self.top.replace(Some(block))) };
        Some(())
    }
}

// SAFETY: every block comes from mimalloc, which takes it back on any thread and in any layout. One
// that has a class was allocated in that class's `size`, so it fits whatever layout takes it next.
unsafe impl GlobalAlloc for Recycler {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = Class::of(layout) else { return unsafe { MiMalloc.alloc(layout) } };
        class.with_list(FreeList::take).flatten().unwrap_or_else(|| class.fresh_block()).as_ptr()
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match Class::of(layout) {
            Some(class) => unsafe { mi_zalloc(class.size).cast() },
            None => unsafe { MiMalloc.alloc_zeroed(layout) },
        }
    }

    #[inline(always)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let put = |list: &FreeList| unsafe { list.put(NonNull::new(block)?) };
        if Class::of(layout).and_then(|class| class.with_list(put)?).is_none() {
            unsafe { MiMalloc.dealloc(block, layout) }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let Ok(wanted) = Layout::from_size_align(size, layout.align()) else {
            return ptr::null_mut();
        };
        match (Class::of(layout), Class::of(wanted)) {
            (None, None) => unsafe { MiMalloc.realloc(block, layout, size) },
            (old, new) if old == new => block,
            _ => unsafe {
                let moved = self.alloc(wanted);
                if !moved.is_null() {
                    ptr::copy_nonoverlapping(block, moved, size.min(layout.size()));
                    self.dealloc(block, layout);
                }
                moved
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn every_class_has_one_size_that_fits_all_its_layouts() {
        let mut sizes = [None; CLASSES];
        for size in 1..=BLOCK_BYTES_MAX {
            let class = Class::of(Layout::from_size_align(size, ALIGN_MAX).unwrap()).unwrap();
            assert!(class.size >= size && class.size.is_multiple_of(ALIGN_MAX));
            assert_eq!(*sizes[class.index].get_or_insert(class.size), class.size);
        }
        let held = |size: Option<usize>| LIST_BYTES_MAX.min(size.unwrap() * LIST_BLOCKS_MAX);
        assert!(sizes.into_iter().map(held).sum::<usize>() < 32 << 20);
    }

    #[test]
    fn only_an_open_shelf_keeps_blocks_and_only_up_to_its_room() {
        let layout = Layout::array::<u8>(BLOCK_BYTES_MAX).unwrap();
        let kept_of_forty = || unsafe {
            let blocks = [(); 40].map(|()| Recycler.alloc(layout));
            blocks.into_iter().for_each(|block| Recycler.dealloc(block, layout));
            std::iter::from_fn(|| Class::of(layout)?.with_list(FreeList::take)?).count()
        };
        assert_eq!(kept_of_forty(), 0);
        enable_free_lists();
        assert_eq!([kept_of_forty(), kept_of_forty()], [LIST_BYTES_MAX / BLOCK_BYTES_MAX; 2]);
    }

    proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(32))]

        #[test]
        fn blocks_keep_their_bytes_and_alignment(
            steps in prop::collection::vec((0..8u8, any::<bool>(), 0..18u32, 1..40usize, 0..9u32), 200),
        ) {
            enable_free_lists();
            let mut live: [Option<(*mut u8, Layout)>; 8] = [None; 8];
            for (slot, resize, size_log, extra, align_log) in steps {
                let (size, entry) = ((1 << size_log) + extra - 1, &mut live[usize::from(slot)]);
                let intact = |block: *mut u8, bytes| {
                    *unsafe { std::slice::from_raw_parts(block, bytes) } == *vec![slot; bytes]
                };
                let (block, align) = match entry.take() {
                    None => {
                        let layout = Layout::from_size_align(size, 1 << align_log).unwrap();
                        (unsafe { Recycler.alloc(layout) }, layout.align())
                    }
                    Some((block, layout)) if resize => {
                        let block = unsafe { Recycler.realloc(block, layout, size) };
                        prop_assert!(intact(block, size.min(layout.size())));
                        (block, layout.align())
                    }
                    Some((block, layout)) => {
                        prop_assert!(intact(block, layout.size()));
                        unsafe { Recycler.dealloc(block, layout) };
                        continue;
                    }
                };
                prop_assert_eq!(block.addr() % align, 0);
                unsafe { block.write_bytes(slot, size) };
                *entry = Some((block, Layout::from_size_align(size, align).unwrap()));
            }
        }
    }
}
