//! The CPUID tables, read as the manuals tell software to read them.

use vmm_x86::cpuid::{CpuModel, Cpuid, Feature, Leaf, Vendor};
use vmm_x86::fpu::FpuState;

#[test]
fn feature_flags_agree_with_the_standard_library() {
    macro_rules! check {
        ($($feature:ident $name:tt)*) => {
            $(
                let offered = Cpuid::host().has(Feature::$feature);
                assert_eq!(offered, std::is_x86_feature_detected!($name), $name);
            )*
        };
    }
    check! {
        Sse3 "sse3" Ssse3 "ssse3" Sse41 "sse4.1" Sse42 "sse4.2" Aes "aes" Pclmulqdq "pclmulqdq"
        Sha "sha" Avx "avx" Avx2 "avx2" Fma "fma" F16c "f16c" Bmi1 "bmi1" Bmi2 "bmi2" Adx "adx"
        Lzcnt "lzcnt" Movbe "movbe" Gfni "gfni" Rdseed "rdseed" Xsavec "xsavec" Xsaves "xsaves"
        Avx512Vl "avx512vl" Avx512Bw "avx512bw" Cx16 "cmpxchg16b"
    }
}

#[test]
fn a_named_level_does_not_depend_on_the_engine() {
    let software = Cpuid::emulated(Vendor::host());
    for model in [CpuModel::V2, CpuModel::V3] {
        assert_eq!(
            software.for_vcpu(model, 2, 3),
            Cpuid::host().for_vcpu(model, 2, 3)
        );
    }
    assert_eq!(
        software.for_vcpu(CpuModel::Host, 0, 1).as_ref(),
        Ok(&software)
    );
    let level_2 = software.for_vcpu(CpuModel::V2, 0, 1).unwrap();
    assert!(level_2.has(Feature::Sse42));
    assert!(!level_2.has(Feature::Avx));
    assert_eq!(level_2.xcr0_mask(), 0);
    let refusal = level_2
        .for_vcpu(CpuModel::V3, 0, 1)
        .unwrap_err()
        .to_string();
    assert!(refusal.contains("x86-64-v3 needs AVX, AVX2"), "{refusal}");
}

#[test]
fn features_that_the_page_walker_lacks_are_not_inherited() {
    const LA57_PKU_CET: u32 = 1 << 16 | 1 << 3 | 1 << 7;
    let mut supported = Cpuid::emulated(Vendor::Intel);
    supported.set(Leaf {
        function: 7,
        index: Some(0),
        registers: [0, !0, !0, !0],
    });
    let table = supported.for_vcpu(CpuModel::Host, 0, 1).unwrap();
    assert_eq!(table.leaf(7, 0)[2] & LA57_PKU_CET, 0);
    assert!(table.has(Feature::Avx512F));
}

#[test]
fn topology_has_one_package() {
    for (vendor, cache_leaf, sharers) in [(Vendor::Intel, 4, 8), (Vendor::Amd, 0x8000_001d, 6)] {
        let table = Cpuid::emulated(vendor)
            .for_vcpu(CpuModel::Host, 5, 6)
            .unwrap();
        assert_eq!(table.vendor(), vendor);
        assert_eq!(table.leaf(1, 0)[1], 0x0506_0800);
        assert_eq!(table.leaf(0xb, 1), [3, 6, 0x201, 5]);
        let paired = table.for_thread(CpuModel::Host, 5, 6, true).unwrap();
        let sharers_of = |[eax, ..]: [u32; 4]| (eax >> 14 & 0xfff) + 1;
        assert_eq!(paired.leaf(0xb, 0), [1, 2, 0x100, 5]);
        assert_eq!(sharers_of(paired.leaf(cache_leaf, 0)), 2);
        assert_eq!(table.leaf(0xb, 9), [0, 0, 9, 5]);
        let third_level = table.leaf(cache_leaf, 3);
        assert_eq!(sharers_of(third_level), sharers);
        let [_, ebx, ecx, _] = third_level;
        let ways = (ebx >> 22) + 1;
        let line_size = (ebx & 0xfff) + 1;
        let sets = ecx + 1;
        assert_eq!(ways * line_size * sets, 32 << 20);
    }
}

#[test]
fn leaves_out_of_range_follow_the_vendor() {
    let intel = Cpuid::emulated(Vendor::Intel);
    assert_eq!(intel.leaf(0x8000_0009, 0), intel.leaf(0xd, 0));
    assert_eq!(intel.leaf(9, 0), [0; 4]);
    assert_eq!(Cpuid::emulated(Vendor::Amd).leaf(0xe, 0), [0; 4]);
}

#[test]
fn an_xsave_image_has_the_manuals_layout_and_reads_back() {
    let mut table = Cpuid::emulated(Vendor::Intel);
    table.set_feature(Feature::Xsave, true);
    table.set(Leaf {
        function: 0xd,
        index: Some(0),
        registers: [7, 576, 832, 0],
    });
    table.set(Leaf {
        function: 0xd,
        index: Some(2),
        registers: [256, 576, 0, 0],
    });
    assert_eq!(table.leaf_in_state(0xd, 0, 0, 7)[1], 832);
    let mut state = FpuState {
        fsw: 3 << 11,
        ftw: 1 << 3,
        fip: 1 << 40,
        mxcsr: 0x9fc0,
        ..FpuState::default()
    };
    state.x87[3][9] = 0x40;
    state.vectors[1].0[0] = 1;
    state.vectors[1].0[16] = 2;
    let image = state.to_xsave(&table);
    assert_eq!(image[4], 8, "FTW");
    assert_eq!(image[13], 1, "bit 40 of FIP");
    assert_eq!(image[25], 0x9f, "the second byte of MXCSR");
    assert_eq!(image[41], 0x40, "the last byte of ST0");
    assert_eq!(image[176], 1, "XMM1");
    assert_eq!(image[512], 7, "XSTATE_BV");
    assert_eq!(image[592], 2, "the upper half of YMM1");
    assert_eq!(FpuState::from_xsave(&image, &table), state);
}
