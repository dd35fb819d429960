// Weighted points to marginals: `moments`, `frame`, then `histogram` and `joint`.
//
// An invocation has one block of points of one quantity of one pixel, and its own partial sums, so the
// answer does not depend on the order in which they run. A grid that comes in several chunks adds to
// the same partial sums.

// The fields of a block's partial sums. `frame` leaves the whole grid's moments in block 0.
const PEAK = 0u;
const WEIGHT = 1u;
const SQUARES = 2u;
const MEAN = 3u;
const VARIANCE = 4u;
const KURTOSIS = 5u;
const MASS = 6u;

// A joint marginal's probabilities are in units of one over this.
const JOINT_UNITS = 2147483648.0;

struct Moments {
    peak: f32,
    weight: f32,
    squares: f32,
    mean: f32,
    variance: f32,
}

struct Task {
    entry: u32,
    quantity: u32,
    block: u32,
}

fn task_of(item: u32) -> Task {
    return Task(item % params.listed, item / params.listed % params.quantities, item / (params.listed * params.quantities));
}

fn partial(task: Task, field: u32) -> u32 {
    return params.partials_at + ((field * params.blocks + task.block) * params.quantities + task.quantity) * params.listed + task.entry;
}

fn load_moments(task: Task) -> Moments {
    return Moments(
        scratch[partial(task, PEAK)],
        scratch[partial(task, WEIGHT)],
        scratch[partial(task, SQUARES)],
        scratch[partial(task, MEAN)],
        scratch[partial(task, VARIANCE)],
    );
}

fn store_moments(task: Task, sums: Moments) {
    scratch[partial(task, PEAK)] = sums.peak;
    scratch[partial(task, WEIGHT)] = sums.weight;
    scratch[partial(task, SQUARES)] = sums.squares;
    scratch[partial(task, MEAN)] = sums.mean;
    scratch[partial(task, VARIANCE)] = sums.variance;
}

fn merge(a: Moments, b: Moments) -> Moments {
    let peak = max(a.peak, b.peak);
    let fading = vec2f(bounded_exp(a.peak - peak), bounded_exp(b.peak - peak));
    let weights = vec2f(a.weight, b.weight) * fading;
    let shares = unit_from_odds(weights);
    let apart = b.mean - a.mean;
    let mean = select(a.mean + shares.y * apart, b.mean - shares.x * apart, shares.y > 0.5);
    let variance = dot(shares, vec2f(a.variance, b.variance)) + shares.x * shares.y * apart * apart;
    return Moments(peak, weights.x + weights.y, dot(vec2f(a.squares, b.squares), fading * fading), mean, variance);
}

// The first point of a block, and the one after its last.
fn block_range(task: Task) -> vec2u {
    return min(vec2u(task.block, task.block + 1u) * params.block_points, vec2u(params.points));
}

@compute @workgroup_size(64)
fn moments(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let task = task_of(invocation(group, local));
    let range = block_range(task);
    if task.block >= params.blocks || range.x == range.y {
        return;
    }
    // Offsets are taken from the heaviest point, which lies within the posterior however narrow that is.
    var peak = LOWEST;
    var heaviest = range.x;
    for (var point = range.x; point < range.y; point++) {
        let log_weight = scratch[point_index(0u, point, task.entry)];
        heaviest = select(heaviest, point, log_weight > peak);
        peak = max(peak, log_weight);
    }
    let origin = scratch[point_index(1u + task.quantity, heaviest, task.entry)];
    var sums = vec4f();
    for (var point = range.x; point < range.y; point++) {
        let weight = bounded_exp(scratch[point_index(0u, point, task.entry)] - peak);
        let offset = scratch[point_index(1u + task.quantity, point, task.entry)] - origin;
        sums += weight * vec4f(1.0, weight, offset, offset * offset);
    }
    let shift = sums.z / sums.x;
    var block = Moments(peak, sums.x, sums.y, origin + shift, max(sums.w / sums.x - shift * shift, 0.0));
    if params.first_point > 0u {
        block = merge(load_moments(task), block);
    }
    store_moments(task, block);
}

// One invocation for each quantity of each listed pixel.
@compute @workgroup_size(64)
fn frame(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let task = task_of(invocation(group, local));
    if task.block > 0u {
        return;
    }
    // The means are merged as offsets, or each merge would round the sum to the size of the mean.
    var sums = load_moments(task);
    let origin = sums.mean;
    sums.mean = 0.0;
    for (var block = 1u; block < params.blocks; block++) {
        var other = load_moments(Task(task.entry, task.quantity, block));
        other.mean -= origin;
        sums = merge(sums, other);
    }
    sums.mean += origin;
    store_moments(task, sums);
}

// The left edge of a marginal's first bin, and the bins' width.
fn bins_of(quantity: u32, sums: Moments) -> vec2f {
    let scale = params.scales[quantity];
    let reach = max(max(scale.reach * sqrt(sums.variance), 4e-6 * abs(sums.mean)), 1e-18);
    let left = max(sums.mean - reach, scale.low);
    let right = min(sums.mean + reach, scale.high);
    if scale.step == 0.0 {
        return vec2f(left, max((right - left) / f32(BINS), 1e-20));
    }
    let aligned = scale.low + (floor((left - scale.low) / scale.step) - 0.5) * scale.step;
    return vec2f(aligned, ceil((right - aligned) / scale.step / f32(BINS) + 0.01) * scale.step);
}

fn bin_of(bins: vec2f, value: f32) -> u32 {
    return u32(clamp((value - bins.x) / bins.y, 0.0, f32(BINS - 1u)));
}

// Each invocation's histogram, stored so that neighbours never share a bank.
var<workgroup> masses: array<f32, BINS * 64u>;

@compute @workgroup_size(64)
fn histogram(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let task = task_of(invocation(group, local));
    if task.block >= params.blocks {
        return;
    }
    for (var bin = 0u; bin < BINS; bin++) {
        masses[bin * 64u + local] = 0.0;
    }
    let sums = load_moments(Task(task.entry, task.quantity, 0u));
    let bins = bins_of(task.quantity, sums);
    let per_sd = inverseSqrt(max(sums.variance, 1e-30));
    let range = block_range(task);
    var kurtosis = 0.0;
    for (var point = range.x; point < range.y; point++) {
        let weight = bounded_exp(scratch[point_index(0u, point, task.entry)] - sums.peak) / sums.weight;
        let value = scratch[point_index(1u + task.quantity, point, task.entry)];
        let z = min(abs(value - sums.mean) * per_sd, 1e6);
        let excess = weight * (z * z - 1.0);
        kurtosis += excess * excess;
        masses[bin_of(bins, value) * 64u + local] += weight;
    }
    let adds = params.first_point > 0u;
    scratch[partial(task, KURTOSIS)] = kurtosis + select(0.0, scratch[partial(task, KURTOSIS)], adds);
    for (var bin = 0u; bin < BINS; bin++) {
        let at = partial(task, MASS + bin);
        scratch[at] = masses[bin * 64u + local] + select(0.0, scratch[at], adds);
    }
}

// One invocation for each point of each listed pixel. Whole numbers add up the same in any order.
@compute @workgroup_size(64)
fn joint(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let item = invocation(group, local);
    let entry = item % params.listed;
    let point = item / params.listed;
    if point >= params.points {
        return;
    }
    let first = load_moments(Task(entry, 0u, 0u));
    let units = u32(bounded_exp(scratch[point_index(0u, point, entry)] - first.peak) / first.weight * JOINT_UNITS + 0.5);
    var pair = (params.first_listed + entry) * (params.parameters * (params.parameters - 1u) / 2u);
    var bins: array<u32, SLOTS>;
    for (var i = 0u; i < params.parameters; i++) {
        bins[i] = bin_of(bins_of(i, load_moments(Task(entry, i, 0u))), scratch[point_index(1u + i, point, entry)]);
    }
    for (var i = 0u; i < params.parameters && units > 0u; i++) {
        for (var j = i + 1u; j < params.parameters; j++) {
            atomicAdd(&joints[(pair * BINS + bins[i]) * BINS + bins[j]], units);
            pair++;
        }
    }
}
