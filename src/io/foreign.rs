//! Files that people bring and flimgrid does not read, and what to do about each.

const LEICA: &str = "this is a Leica .lif file, which is not read; in LAS X FLIM/FCS, use Export Raw Data to save it as PTU";
const IMSPECTOR: &str = "this is an Imspector .msr or .obf file, which is not read; export the stack from Imspector as OME-TIFF, or give the PTU file that was recorded with it";
const NETCDF_3: &str = "this is netCDF 3; save it as netCDF 4 (in xarray, engine=\"h5netcdf\")";

const BY_SIGNATURE: &[(&[u8], &str)] = &[
    (b"MATLAB 7.3", "this MAT-file is truncated or corrupt: its HDF5 signature is missing"),
    (b"PQHISTO", "PicoQuant histogram files (.phu) are not read; export the curves as text"),
    (
        b"HydraHarp\0",
        "this is a HydraHarp .ht3, .ht2 or .hhd file, which is not read; convert a T3 measurement to \
         PTU with PicoQuant's converter or SymPhoTime 64, or export the curves as text",
    ),
    (
        b"PicoHarp 300\0",
        "this is a PicoHarp .phd (histograms) or .pt2 (T2 mode) file, which is not read; export the \
         curves as text from the PicoHarp software, or record in T3 mode",
    ),
    (
        b"TimeHarp 200\0",
        "this is a TimeHarp 200 .thd or .t3r file, which is not read; export the curves as text from \
         the TimeHarp software, or an image as .bin from SymPhoTime",
    ),
    (b"OMAS_BF\n", IMSPECTOR),
    (
        b"ZISRAWFILE",
        "this is a Zeiss .czi file, which is not read; give the SDT or PTU file of the FLIM card",
    ),
    (b"\x1f\x8b", "this file is compressed with gzip; unpack it first"),
    (b"CDF\x01", NETCDF_3),
    (b"CDF\x02", NETCDF_3),
    (b"\xff\xd8\xff", "JPEG does not keep exact values; save the image as TIFF or PNG"),
    (
        b"Iout",
        "this is an ImageJ ROI; in Fiji, use Edit > Selection > Create Mask and save that as TIFF",
    ),
    (
        b"version https://git-lfs",
        "this is a Git LFS pointer, not the data; fetch it with `git lfs pull`",
    ),
];

/// Formats that have no signature, or not in every version.
const BY_ENDING: &[(&[&str], &str)] = &[
    (
        &["spc"],
        "this is a Becker & Hickl .spc photon stream, which is not read; in SPCM, use Convert > FIFO \
         Files with its .set file to save it as SDT",
    ),
    (&["lif", "lof", "xlef"], LEICA),
    (&["msr", "obf"], IMSPECTOR),
    (
        &["b&h", "bhz", "b64", "z64", "i64", "fbd", "fbz"],
        "this is a SimFCS or FLIMbox file, which is not read; load its decays with phasorpy or \
         lfdfiles in Python, and pass them to flimgrid.fit or save them as .npy",
    ),
    (
        &["ref", "r64"],
        "this is a SimFCS file of phasors, which holds no decays; give the measurement that it was made from",
    ),
    (&["mat"], "this MAT-file is of version 4, or corrupt; save it again in MATLAB with -v7"),
    (&["ids"], "this is the data half of an ICS image; put its .ics header beside it"),
];

/// `head` is the start of a file, and `ending` the extension of its name in lower case.
pub(crate) fn advice(head: &[u8], ending: &str) -> Option<&'static str> {
    let is_binary = head.iter().any(|&byte| byte < 9);
    if let [0x70, 0, 0, 0, _, _, _, _, 0x2a, ..] = head {
        return Some(LEICA);
    }
    // People also give these endings to text, which may be UTF-16.
    let has_mark = head.starts_with(b"\xff\xfe") || head.starts_with(b"\xfe\xff");
    let by_ending =
        BY_ENDING.iter().find(|entry| is_binary && !has_mark && entry.0.contains(&ending));
    let by_signature = BY_SIGNATURE.iter().find(|entry| head.starts_with(entry.0));
    by_signature.map(|entry| entry.1).or(by_ending.map(|entry| entry.1))
}
