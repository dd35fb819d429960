// What every kernel shares. The host joins the files of this folder into one module, with one of the
// two `team_*.wgsl`. The comments on the method are in the CPU twins, `src/backend/cpu/<name>.rs`.
//
// Nothing here relies on infinities, NaN or the order of a sum, or on `log` near 1.

const LANES = 16u;
const SLOTS = 8u;
const BINS = 64u;
const POINTS_PER_NODE = 4u;
const OUTER_KNOTS = 32u;
const INNER_KNOTS = 16u;
const MAX_ROUNDS = 12u;
const LEAST_RATE = 1e-12;
const LOWEST = -1e30;

// Workgroups along the first axis of a dispatch.
const DISPATCH_WIDTH = 4096u;

struct Axis {
    low: f32,
    high: f32,
    density: f32,
    first_row: u32,
}

struct Scale {
    low: f32,
    high: f32,
    step: f32,
    tail: f32,
    reach: f32,
    least_points: f32,
    slot: u32,
    caution: f32,
}

// `src/backend/gpu/params.rs` says what each field is.
struct Params {
    axes: array<Axis, 2>,
    scales: array<Scale, SLOTS>,
    generator: vec3u,
    has_short: u32,
    background_low: f32,
    background_length: f32,
    signal_low: f32,
    log_volume: f32,
    quantities: u32,
    parameters: u32,
    marginals: u32,
    quads: u32,
    row_quads: u32,
    widths_at: u32,
    projection_at: u32,
    projects: u32,
    fractions_at: u32,
    fractions: u32,
    lifetimes_at: u32,
    count_bytes: u32,
    bin_quads: u32,
    pixels: u32,
    counts_at: u32,
    list_at: u32,
    listed: u32,
    first_listed: u32,
    first_point: u32,
    points: u32,
    blocks: u32,
    block_points: u32,
    partials_at: u32,
    taps: u32,
    careful: u32,
}

struct Centre {
    detected: vec3f,
    // Of a candidate, relative to the pixel's centre.
    log_likelihood: f32,
    place: vec2f,
    log_tau: vec2f,
}

struct Pixel {
    centre: Centre,
    // With fixed lifetimes, the expansion around the centre.
    curvature: vec3f,
    evaluations: u32,
    gradient: vec2f,
    // How much the last `settle` raised the centre's log-likelihood, and whether it moved the centre.
    gain: f32,
    moved: u32,
}

struct Row {
    log_tau: f32,
    log_mass: f32,
    knots: array<f32, INNER_KNOTS>,
}

// What one lane of a round leaves for the rest of it.
struct Candidate {
    centre: Centre,
    log_density: f32,
    evaluations: u32,
    outer: f32,
}

struct Search {
    candidates: array<Candidate, LANES>,
    round: u32,
    done: u32,
    kept: u32,
    log_density: f32,
    // The kept rows' places in `rows`, by ascending lifetime.
    order: array<u32, LANES * MAX_ROUNDS>,
    rows: array<Row, LANES * MAX_ROUNDS>,
    outer: array<f32, OUTER_KNOTS>,
    inner: array<f32, OUTER_KNOTS * INNER_KNOTS>,
}

// Four of a pixel's columns: the counts, and one over the rates at the centre.
struct Quad {
    count: vec4f,
    inverse: vec4f,
}

@group(0) @binding(0) var<uniform> params: Params;
// Templates, column widths, the projection, and a uniform grid's nodes.
@group(0) @binding(1) var<storage, read> tables: array<vec4f>;
// Each pixel's photons, the histograms in their own type, and the list of pixels to integrate.
@group(0) @binding(2) var<storage, read> input: array<u32>;
@group(0) @binding(3) var<storage, read_write> columns: array<Quad>;
@group(0) @binding(4) var<storage, read_write> pixels: array<Pixel>;
@group(0) @binding(5) var<storage, read_write> searches: array<Search>;
// The points of the grids, and then the reduction's partial sums.
@group(0) @binding(6) var<storage, read_write> scratch: array<f32>;
@group(0) @binding(7) var<storage, read_write> output: array<u32>;
@group(0) @binding(8) var<storage, read_write> joints: array<atomic<u32>>;

fn invocation(group: vec3u, local: u32) -> u32 {
    return (group.y * DISPATCH_WIDTH + group.x) * 64u + local;
}

fn photons_of(pixel: u32) -> f32 {
    return bitcast<f32>(input[pixel]);
}

fn listed_pixel(entry: u32) -> u32 {
    return input[params.list_at + params.first_listed + entry];
}

fn is_free(component: u32) -> bool {
    return params.axes[component].density > 0.0;
}

fn free_lifetimes() -> u32 {
    return u32(is_free(0u)) + u32(is_free(1u));
}

fn total(v: vec4f) -> f32 {
    return (v.x + v.y) + (v.z + v.w);
}

fn ln(x: f32) -> f32 {
    return log(max(x, 1e-30));
}

fn bounded_exp(x: f32) -> f32 {
    return exp(clamp(x, -40.0, 40.0));
}

fn knot_level(knot: u32, knots: u32) -> f32 {
    let s = f32(knot) / f32(knots - 1u);
    return select(1.0 - 2.0 * (1.0 - s) * (1.0 - s), 2.0 * s * s, s < 0.5);
}
