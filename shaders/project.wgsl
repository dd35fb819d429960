// Histograms to the columns of their tier.

// Four bins of a histogram, from the type that they were stored in.
fn count_quad(pixel: u32, quad: u32) -> vec4f {
    let at = params.counts_at + (pixel * params.bin_quads + quad) * params.count_bytes;
    let first = input[at];
    if params.count_bytes == 1u {
        return vec4f((vec4u(first) >> vec4u(0u, 8u, 16u, 24u)) & vec4u(0xffu));
    }
    let second = input[at + 1u];
    if params.count_bytes == 2u {
        return vec4f(vec4u(first & 0xffffu, first >> 16u, second & 0xffffu, second >> 16u));
    }
    return bitcast<vec4f>(vec4u(first, second, input[at + 2u], input[at + 3u]));
}

// One invocation for each quad of columns of each pixel.
@compute @workgroup_size(64)
fn project(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let item = invocation(group, local);
    let pixel = item / params.quads;
    let quad = item % params.quads;
    if pixel >= params.pixels {
        return;
    }
    var count = vec4f();
    if params.projects == 0u {
        count = count_quad(pixel, quad);
    } else {
        let stride = params.quads;
        for (var bins = 0u; bins < params.bin_quads; bins++) {
            let at = params.projection_at + 4u * bins * stride + quad;
            let weights = mat4x4f(tables[at], tables[at + stride], tables[at + 2u * stride], tables[at + 3u * stride]);
            count += weights * count_quad(pixel, bins);
        }
    }
    columns[quad_index(pixel, quad)] = Quad(count, vec4f(1.0));
}
