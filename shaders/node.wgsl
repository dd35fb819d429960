// The templates at a pair of lifetimes, and a histogram's likelihood under them.
//
// A row of the table starts with two scalars. They pass for columns whose count and width are zero.

const NEGATIVE_SHARE = 0.7;
const DARK_RATE = 0.01;

struct Lifetime {
    weights: vec4f,
    first: u32,
}

struct Node {
    short: Lifetime,
    long: Lifetime,
    log_tau: vec2f,
    detected: vec2f,
    amplitude_ratio: f32,
}

fn lifetime_at(component: u32, log_tau: f32) -> Lifetime {
    let axis = params.axes[component];
    let position = (clamp(log_tau, axis.low, axis.high) - axis.low) * axis.density;
    let t = fract(position);
    let inner = t * (t - 1.0);
    let outer = (t + 1.0) * (t - 2.0);
    let cubic = vec4f(-inner * (t - 2.0) / 6.0, outer * (t - 1.0) * 0.5, -outer * t * 0.5, inner * (t + 1.0) / 6.0);
    let weights = select(cubic, vec4f(1.0 - t, t, 0.0, 0.0), params.taps == 2u);
    return Lifetime(weights, (axis.first_row + u32(position)) * params.row_quads);
}

fn shape(component: u32, lifetime: Lifetime, quad: u32) -> vec4f {
    let at = lifetime.first + quad;
    let stride = params.row_quads;
    if !is_free(component) {
        return tables[at];
    }
    if params.taps == 2u {
        return mat2x4f(tables[at], tables[at + stride]) * lifetime.weights.xy;
    }
    return mat4x4f(tables[at], tables[at + stride], tables[at + 2u * stride], tables[at + 3u * stride]) * lifetime.weights;
}

// A fixed lifetime stays where it is.
fn node_at(wanted: vec2f) -> Node {
    let log_tau = select(vec2f(params.axes[0].low, params.axes[1].low), wanted, vec2<bool>(is_free(0u), is_free(1u)));
    let short = lifetime_at(0u, log_tau.x);
    let long = lifetime_at(1u, log_tau.y);
    let scalars = vec4f(shape(0u, short, 0u).xy, shape(1u, long, 0u).xy);
    return Node(short, long, log_tau, exp(scalars.xz), bounded_exp(scalars.w - scalars.y));
}

// Short, long, and 1 for the background: times detected fractions, this gives four columns' rates.
fn shapes(node: Node, quad: u32) -> mat3x4f {
    let is_bin = select(vec4f(1.0), vec4f(0.0, 0.0, 1.0, 1.0), quad == 0u);
    return mat3x4f(shape(0u, node.short, quad) * is_bin, shape(1u, node.long, quad) * is_bin, vec4f(1.0));
}

// `log x` to second order around `x = 1`, where `x` is a column's rate over a reference: the rate at
// `origin` if `own_rates`, else that at the pixel's centre.
fn expand(pixel: u32, node: Node, origin: vec3f, own_rates: bool) -> Quadratic {
    let share = unit_from_odds(origin.xy);
    let photons = photons_of(pixel);
    var gradient = vec2f();
    var curvature = vec3f();
    for (var quad = member; quad < params.quads; quad += TEAM) {
        let column = columns[quad_index(pixel, quad)];
        let basis = shapes(node, quad);
        let rate = basis * origin;
        var inverse = column.inverse;
        var offset = rate * inverse - 1.0;
        var weight = max(column.count, NEGATIVE_SHARE * column.count);
        if own_rates {
            weight = column.count;
            inverse = 1.0 / max(rate, vec4f(LEAST_RATE));
            offset = vec4f();
        }
        let residual = (column.count - photons * tables[params.widths_at + quad] / inverse) - weight * offset;
        let a = (basis[0] - basis[1]) * inverse;
        let b = (1.0 - share.x * basis[0] - share.y * basis[1]) * inverse;
        gradient += vec2f(dot(residual, a), dot(residual, b));
        curvature += vec3f(dot(weight * a, a), dot(weight * a, b), dot(weight * b, b));
    }
    let sums = team_sum(vec4f(curvature, 0.0));
    return quadratic_around(origin, team_sum(vec4f(gradient, 0.0, 0.0)).xy, sums.xyz);
}

fn has_dark_column(pixel: u32) -> bool {
    var highest = vec4f();
    for (var quad = member; quad < params.quads; quad += TEAM) {
        let column = columns[quad_index(pixel, quad)];
        highest = max(highest, select(column.inverse, vec4f(), column.count == vec4f()));
    }
    return total(team_sum(step(vec4f(1.0 / DARK_RATE), highest))) > 0.0;
}

fn place_at(pixel: u32, node: Node) -> Placement {
    var start = pixels[pixel].centre;
    if params.has_short != 0u {
        let placement = place_fractions(expand(pixel, node, start.detected, false), node.detected, start.place, 1u);
        if params.careful == 0u && !has_dark_column(pixel) {
            return placement;
        }
        start.detected = damp(start.detected, middle(placement).xyz);
        start.place = placement.centre;
    }
    return fit_fractions(pixel, node, start.detected, start.place, 0.0).placement;
}

// The sum of `count·log x − expected·(x − 1)` over four columns. Near 1 the logarithm is a polynomial,
// and its linear term is cancelled on paper, so that no rounding or reordering can undo that.
fn terms(column: Quad, expected: vec4f, rate: vec4f) -> f32 {
    let x = max(rate * column.inverse, vec4f(1e-30));
    let excess = x - 1.0;
    let d = clamp(excess, vec4f(-0.29), vec4f(0.41));
    let series = ((((0.12506558 * d - 0.18440486) * d + 0.20295827) * d - 0.24942014) * d + 0.33327335) * d - 0.5;
    let near = (column.count - expected) * d + column.count * d * d * series;
    return total(select(column.count * log(x) - expected * excess, near, d == excess));
}

// The log-likelihood of detected fractions, less that at the centre.
fn log_likelihood(pixel: u32, node: Node, at: vec3f) -> f32 {
    let photons = photons_of(pixel);
    var sum = 0.0;
    for (var quad = member; quad < params.quads; quad += TEAM) {
        let column = columns[quad_index(pixel, quad)];
        sum += terms(column, photons * tables[params.widths_at + quad] / column.inverse, shapes(node, quad) * at);
    }
    return team_sum(vec4f(sum)).x;
}

// The same for four points, which share the reads.
fn log_likelihoods(pixel: u32, node: Node, at: mat4x3f) -> vec4f {
    let photons = photons_of(pixel);
    var sums = vec4f();
    for (var quad = member; quad < params.quads; quad += TEAM) {
        let column = columns[quad_index(pixel, quad)];
        let expected = photons * tables[params.widths_at + quad] / column.inverse;
        let rates = shapes(node, quad) * at;
        sums += vec4f(
            terms(column, expected, rates[0]),
            terms(column, expected, rates[1]),
            terms(column, expected, rates[2]),
            terms(column, expected, rates[3]),
        );
    }
    return team_sum(sums);
}

// One invocation for each quad of columns of each pixel: takes the rates at a centre that has moved.
@compute @workgroup_size(64)
fn recentre(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let item = invocation(group, local);
    let pixel = select(item / params.quads, item % params.pixels, TEAM == 1u);
    let quad = select(item % params.quads, item / params.pixels, TEAM == 1u);
    if item >= params.pixels * params.quads || pixels[pixel].moved == 0u {
        return;
    }
    let centre = pixels[pixel].centre;
    let rate = shapes(node_at(centre.log_tau), quad) * centre.detected;
    columns[quad_index(pixel, quad)].inverse = 1.0 / max(rate, vec4f(LEAST_RATE));
}
