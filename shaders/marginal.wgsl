// From a quantity's moments and histogram to its summaries: the twin of `src/posterior/marginal.rs`.
//
// The output has a record for each listed pixel: a head, then for each quantity its summary and, if
// asked for, its marginal.

const HEAD_WORDS = 7u;
const SUMMARY_WORDS = 9u;
const MAX_RADIUS = 16;
const CUT_DENSITY = 0.2;
const DOUBTFUL_ENDS = 0.21;
const DOUBTFUL_VARIANCE = 0.1;

var<private> marginal: array<f32, BINS>;
var<private> marginal_bins: vec2f;
var<private> marginal_scale: Scale;

fn edge(index: u32) -> f32 {
    return clamp(marginal_bins.x + f32(index) * marginal_bins.y, marginal_scale.low, marginal_scale.high);
}

fn is_near(value: f32, end: f32) -> bool {
    return abs(value - end) < 0.01 * marginal_bins.y;
}

fn quantiles(tails: vec3f, from_top: bool) -> vec3f {
    var values: vec3f;
    var step = 0u;
    var passed = 0.0;
    for (var i = 0u; i < 3u; i++) {
        var bin = select(step, BINS - 1u - step, from_top);
        while step + 1u < BINS && passed + marginal[bin] < tails[i] {
            passed += marginal[bin];
            step++;
            bin = select(step, BINS - 1u - step, from_top);
        }
        let along = min((tails[i] - passed) / max(marginal[bin], 1e-30), 1.0);
        values[i] = edge(bin) + (edge(bin + 1u) - edge(bin)) * select(along, 1.0 - along, from_top);
    }
    return values;
}

fn density_at(bin: u32, radius: f32) -> f32 {
    if marginal_scale.step > 0.0 {
        return marginal[bin] / max(edge(bin + 1u) - edge(bin), 0.25 * marginal_scale.step);
    }
    var density = 0.0;
    for (var offset = -i32(radius); offset <= i32(radius); offset++) {
        let at = i32(bin) + offset;
        let weight = 1.0 - f32(offset * offset) / (radius * radius);
        density += weight * weight * weight * marginal[min(max(at, -1 - at), 2 * i32(BINS) - 1 - at)];
    }
    return density;
}

fn write_head(at: u32, pixel: u32, sums: Moments) {
    let centre = pixels[pixel].centre;
    let node = node_at(centre.log_tau);
    let fractions = centre.detected / vec3f(node.detected, 1.0);
    let log_evidence = sums.peak + ln(sums.weight) - params.log_volume;
    var head = array(fractions.x, fractions.y, fractions.z, node.log_tau.x, node.log_tau.y, log_evidence);
    for (var i = 0u; i + 1u < HEAD_WORDS; i++) {
        output[at + i] = bitcast<u32>(head[i]);
    }
    output[at + HEAD_WORDS - 1u] = pixels[pixel].evaluations;
}

// One invocation for each quantity of each listed pixel.
@compute @workgroup_size(64)
fn finish(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let task = task_of(invocation(group, local));
    if task.block > 0u {
        return;
    }
    let sums = load_moments(task);
    let scale = params.scales[task.quantity];
    marginal_scale = scale;
    marginal_bins = bins_of(task.quantity, sums);
    var kurtosis = 0.0;
    for (var block = 0u; block < params.blocks; block++) {
        let part = Task(task.entry, task.quantity, block);
        kurtosis += scratch[partial(part, KURTOSIS)];
        for (var bin = 0u; bin < BINS; bin++) {
            marginal[bin] += scratch[partial(part, MASS + bin)];
        }
    }
    let sd = sqrt(sums.variance);
    let squares = sums.squares / (sums.weight * sums.weight);
    let doubt = sqrt(squares / scale.tail);
    let apart = min(1.2 * doubt, 1.0);
    let ratio = 1.0 + apart * (1.0 + apart / 2.0);
    let tails = min(scale.tail * vec3f(1.0 / ratio, 1.0, ratio), vec3f(0.99));
    let lower = quantiles(tails, false);
    let upper = quantiles(tails, true);
    let middles = vec2f(lower.y, upper.y);
    let ends = middles + ((vec2f(lower.x, upper.x) - middles) + (vec2f(lower.z, upper.z) - middles)) / 3.0;

    let radius = clamp(3.0 * 1.1 * sd * sqrt(sqrt(squares)) / marginal_bins.y, 1.0, f32(MAX_RADIUS));
    var peak = 0u;
    var highest = 0.0;
    for (var bin = 0u; bin < BINS; bin++) {
        let density = density_at(bin, radius);
        peak = select(peak, bin, density >= highest);
        highest = max(highest, density);
    }
    var mode = (edge(peak) + edge(peak + 1u)) / 2.0;
    if is_near(edge(peak), scale.low) {
        mode = scale.low;
    } else if is_near(edge(peak + 1u), scale.high) {
        mode = scale.high;
    } else if scale.step == 0.0 && peak > 0u && peak + 1u < BINS {
        let rises = highest - vec2f(density_at(peak - 1u, radius), density_at(peak + 1u, radius));
        mode = edge(peak) + (edge(peak + 1u) - edge(peak)) * clamp(unit_from_odds(rises).x, 0.0, 1.0);
    }

    let last = u32(clamp((scale.high - marginal_bins.x) / marginal_bins.y - 0.01, 0.0, f32(BINS - 1u)));
    let cut_low = is_near(edge(0u), scale.low) && density_at(0u, radius) >= CUT_DENSITY * highest;
    let cut_high = is_near(edge(last + 1u), scale.high) && density_at(last, radius) >= CUT_DENSITY * highest;

    let per_sd = 1.0 / max(sd, 1e-30);
    let ends_error = max(lower.z - lower.x, upper.x - upper.z) * doubt / (4.0 * apart) * per_sd;
    var error = scale.caution * max(ends_error / DOUBTFUL_ENDS, sqrt(kurtosis) / DOUBTFUL_VARIANCE);
    if scale.least_points > 0.0 {
        error = max(2.0 * scale.step * per_sd, scale.least_points * squares);
    }
    let beyond_low = marginal[0] > scale.tail && !is_near(edge(0u), scale.low);
    if beyond_low || (marginal[BINS - 1u] > scale.tail && !is_near(edge(BINS), scale.high)) {
        error = max(error, 2.0);
    }

    let words = SUMMARY_WORDS + params.marginals * BINS;
    let record = (params.first_listed + task.entry) * (HEAD_WORDS + params.quantities * words);
    let at = record + HEAD_WORDS + task.quantity * words;
    var summary = array(sums.mean, mode, sd, ends.x, ends.y, marginal_bins.x, marginal_bins.y, error);
    for (var i = 0u; i + 1u < SUMMARY_WORDS; i++) {
        output[at + i] = bitcast<u32>(summary[i]);
    }
    output[at + SUMMARY_WORDS - 1u] = u32(cut_low) | (u32(cut_high) << 1u);
    for (var bin = 0u; bin < params.marginals * BINS; bin++) {
        output[at + SUMMARY_WORDS + bin] = bitcast<u32>(marginal[bin]);
    }
    if task.quantity == 0u {
        write_head(record, listed_pixel(task.entry), sums);
    }
}
