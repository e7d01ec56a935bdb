// swift-tools-version: 6.0
// Run make-package first, or make-xcframework for Apple's platforms. They write the generated source and the library.

import Foundation
import PackageDescription

let framework = "Library/AmpouleFFI.xcframework"
let hasFramework = FileManager.default.fileExists(atPath: "\(Context.packageDirectory)/\(framework)")
let library: Target =
  hasFramework
  ? .binaryTarget(name: "AmpouleFFI", path: framework)
  : .systemLibrary(name: "AmpouleFFI", path: "Library/include")
let linking: [LinkerSetting] = [
  .linkedFramework("Security", .when(platforms: [.iOS, .macOS])),
  .linkedFramework("SystemConfiguration", .when(platforms: [.iOS, .macOS])),
]
let archive: [LinkerSetting] =
  hasFramework
  ? [] : [.unsafeFlags(["-L", "\(Context.packageDirectory)/Library"]), .linkedLibrary("ampoule_ffi")]

let package = Package(
  name: "Ampoule",
  platforms: [.iOS(.v15), .macOS(.v12)],
  products: [.library(name: "Ampoule", targets: ["Ampoule"])],
  targets: [
    library,
    .target(name: "Ampoule", dependencies: ["AmpouleFFI"], linkerSettings: linking + archive),
    .executableTarget(name: "FirstChat", dependencies: ["Ampoule"], path: "Examples/FirstChat"),
    .executableTarget(name: "Member", dependencies: ["Ampoule"], path: "Tests/Member"),
    .testTarget(name: "AmpouleTests", dependencies: ["Ampoule", "FirstChat"]),
  ]
)
