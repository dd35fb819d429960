// From a marginal in workgroup memory to its summaries. `src/posterior/sum.rs` is the specification, and has the reasons.

struct Marginal {
    // Of its `Bins`, in `input`.
    bins_at: u32,
    // Of its masses, in `tile`.
    first_slot: u32,
    member: u32,
    per_total: f32,
}

struct Summary {
    mean: f32,
    mode: f32,
    sd: f32,
    lower: f32,
    upper: f32,
    error: f32,
    cut: u32,
}

struct Quantile {
    place: f32,
    slope: f32,
    tail_squares: f32,
    plain: f32,
}

fn probability(m: Marginal, bin: u32) -> f32 {
    return tiled(m.first_slot + bin, m.member) * m.per_total;
}

fn edge(m: Marginal, index: u32) -> f32 {
    return number(m.bins_at + EDGES_AT + index);
}

fn middle(m: Marginal, bin: u32) -> f32 {
    return (edge(m, bin) + edge(m, bin + 1u)) / 2.0;
}

fn unevenness(m: Marginal, bin: u32) -> f32 {
    return number(m.bins_at + UNEVENNESS_AT + bin);
}

fn quantile(m: Marginal, squares: f32, end: u32) -> Quantile {
    let reach = clamp(params.band_doubts * sqrt(squares / params.tail), 0.01, params.widest_band);
    let band = params.tail * (1.0 + vec2f(-reach, reach) + reach * reach / 6.0);
    var found = Quantile();
    var passed = 0.0;
    for (var turn = 0u; turn < BINS && passed < band.y; turn++) {
        let bin = select(turn, BINS - 1u - turn, end == 1u);
        let p = probability(m, bin);
        let near = edge(m, bin + end);
        let within = clamp(vec2f(passed, passed + p), band.xx, band.yy);
        let slope = (edge(m, bin + 1u - end) - near) / max(p, 1e-30);
        let stretch = (within.y - within.x) * slope;
        found.plain = select(found.plain, near + (params.tail - passed) * slope, passed < params.tail);
        found.place += (within.y - within.x) * near + stretch * ((within.x + within.y) / 2.0 - passed);
        found.slope += abs(stretch);
        found.tail_squares += p * unevenness(m, bin) * clamp(params.tail - passed, 0.0, p);
        passed += p;
    }
    return Quantile(found.place / (band.y - band.x), found.slope / (band.y - band.x), found.tail_squares, found.plain);
}

fn density(m: Marginal, pair: u32) -> f32 {
    var smoothed = 0.0;
    for (var near = max(pair, 2u) - 2u; near < min(pair + 3u, PAIRS); near++) {
        let height = SMOOTHING[2u + min(near, pair) - max(near, pair)];
        smoothed += height * (probability(m, 2u * near) + probability(m, 2u * near + 1u));
    }
    return smoothed * number(m.bins_at + PER_WIDTH_AT + pair);
}

// A summary with only its mode and its `cut`.
fn peak(m: Marginal) -> Summary {
    var highest = 0.0;
    for (var pair = 0u; pair < PAIRS; pair++) {
        highest = max(highest, density(m, pair));
    }
    var area = 0.0;
    var moment = 0.0;
    var at_ends = vec2f();
    for (var pair = 0u; pair < PAIRS; pair++) {
        let here = density(m, pair);
        let above = max(here - MODE_LEVEL * highest, 0.0) * number(m.bins_at + WIDTH_AT + pair);
        area += above;
        moment += above * number(m.bins_at + PLACE_AT + pair);
        at_ends = vec2f(select(at_ends.x, here, pair == 0u), here);
    }
    var summary = Summary();
    summary.mode = moment / max(area, 1e-30);
    for (var end = 0u; end < 2u; end++) {
        if input[m.bins_at + BEYOND_AT + end] == NO_PRIOR {
            summary.cut |= u32(at_ends[end] >= CUT_DENSITY * highest) << end;
            // The two loops may round the same density differently.
            summary.mode = select(summary.mode, edge(m, end * BINS), at_ends[end] >= 0.999999 * highest);
        }
    }
    return summary;
}

fn summarise(m: Marginal, total: f32, squares: f32) -> Summary {
    var mean = 0.0;
    var coarseness = 0.0;
    var heaped = 0.0;
    var binned_squares = 0.0;
    for (var bin = 0u; bin < BINS; bin++) {
        let p = probability(m, bin);
        let width = edge(m, bin + 1u) - edge(m, bin);
        mean += p * middle(m, bin);
        coarseness += p * width * width;
        heaped += p * p * width;
        binned_squares += p * p * unevenness(m, bin);
    }
    var spread = 0.0;
    for (var bin = 0u; bin < BINS; bin++) {
        let offset = middle(m, bin) - mean;
        spread += probability(m, bin) * offset * offset;
    }
    let variance = max(spread - coarseness / 12.0, max(1e-6 * coarseness, 1e-30));
    var influences = 0.0;
    for (var bin = 0u; bin < BINS; bin++) {
        let offset = middle(m, bin) - mean;
        let influence = probability(m, bin) * (offset * offset / variance - 1.0);
        influences += influence * influence * unevenness(m, bin);
    }
    let excess = max(squares / binned_squares, 1.0);
    var error = max(sqrt(excess * influences) / params.doubtful_variance, heaped / sqrt(variance) / COARSEST_BINS);
    var ends = vec2f();
    for (var end = 0u; end < 2u; end++) {
        let found = quantile(m, squares, end);
        let tail_error = sqrt(excess * found.tail_squares + params.tail * params.tail * squares);
        error = max(error, found.slope * tail_error / sqrt(variance) / params.doubtful_end);
        error = max(error, abs(found.place - found.plain) / sqrt(variance) / MOST_SMOOTHING);
        if input[m.bins_at + BEYOND_AT + end] == POINTS {
            error = max(error, probability(m, end * (BINS - 1u)) / MOST_SPILT);
        }
        ends = vec2f(ends.y, found.place);
    }
    if !(total >= LEAST_TOTAL && total < 1.0 / LEAST_TOTAL) {
        error = max(error, 2.0);
    }
    let origin = number(m.bins_at + ORIGIN_AT);
    let top = peak(m);
    return Summary(origin + mean, origin + top.mode, sqrt(variance), origin + ends.x, origin + ends.y, error, top.cut);
}
